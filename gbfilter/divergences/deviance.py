"""Measure an observation of any distribution as if it were Gaussian, by its deviance residual.

That is the signed root of twice the log density that it loses against the forecast's own mean
(McCullagh and Nelder, 1989, §2.4.3). For a Gaussian it is the usual standardized residual. For
small counts it is much nearer to normal than the residual over its standard deviation.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.numerics.innovation import Innovation
from gbfilter.numerics.roots import safe_sqrt
from gbfilter.program.analysis.state_vector import pack
from gbfilter.program.stage import Stage


def entry_log_probs(stage: Stage, state: Array, data: Array) -> Float[Array, " p"]:
    """The log density of each entry of some data. Those of one Gaussian vector share it evenly."""
    terms = []
    for site, law in stage.observation_laws(state):
        own = stage.site_data_near(site, stage.split(data)[site.name], law)
        seen, event = ~jnp.isnan(own), tuple(range(-site.distribution.event_dim, 0))
        density = jnp.expand_dims(law.pointwise_log_prob(own, seen), event)
        terms.append(density * seen / jnp.maximum(jnp.sum(seen, event, keepdims=True), 1))
    return pack(terms)


def deviance_residuals(stage: Stage, states: Array, weights: Array) -> Innovation:
    """The observation against some weighted states, in units of its own noise."""
    keys = jax.random.split(jax.random.key(0), len(states))
    means, variances = jax.vmap(stage.observation_moments)(states, keys)
    centre, noise = weights @ means, safe_sqrt(weights @ variances)
    sites = stage.layout.observations
    discrete = pack([jnp.full(s.distribution.shape, s.distribution.discrete) for s in sites]) > 0
    typical = jnp.where(stage.observed, jnp.where(discrete, jnp.round(centre), centre), jnp.nan)

    def loss(state: Array) -> Array:
        return entry_log_probs(stage, state, typical) - entry_log_probs(stage, state, stage.data)

    losses = jax.vmap(loss)(states)
    possible = weights[:, None] * jnp.isfinite(losses)  # a state may rule out either value
    total = jnp.sum(possible * jnp.where(possible > 0, losses, 0.0), axis=0)
    deviance = 2 * total / jnp.maximum(jnp.sum(possible, axis=0), jnp.finfo(total.dtype).tiny)
    residual = jnp.where(stage.data < centre, -1, 1) * safe_sqrt(jnp.maximum(deviance, 0.0))
    spread = ((means - centre) / jnp.where(noise > 0, noise, 1.0)).T * jnp.sqrt(weights)
    return Innovation.of(residual, stage.observed, jnp.zeros(()), spread, jnp.ones_like(residual))
