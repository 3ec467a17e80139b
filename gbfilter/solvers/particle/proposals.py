"""Proposals that condition on the observation (Doucet, Godsill and Andrieu, 2000).

The step is linearised in its Gaussian noise, for each particle, and that noise is conditioned on
the data. Where the step is affine in it, this is the optimal proposal.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.divergences import Beta
from gbfilter.divergences.base import ConjugateDivergence, adjusted_loss
from gbfilter.noise.base import gaussian_error
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.analysis.findings import findings, has_additive_noise
from gbfilter.program.analysis.state_vector import Layout
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Scoring

# Beyond this many entries in each particle's Jacobian, it costs more than more particles would.
_LARGEST_JACOBIAN = 400


def obstacle(layout: Layout, scoring: Scoring) -> str | None:
    """Why no proposal can use the observation, if none can."""
    for finding in findings(layout.structure):
        if finding.unlike_gaussian_observation:
            return finding.text
    divergence = scoring.divergence
    quadratic = isinstance(divergence, ConjugateDivergence) and not isinstance(divergence, Beta)
    if scoring.noise is not None or not quadratic:
        return "the observation is not scored as a Gaussian with known noise"
    if not (layout.observations and any(site.gaussian for site in layout.draws)):
        return "the step has no Gaussian noise for an observation to guide"
    return None


def is_optimal(layout: Layout) -> bool:
    """Whether the observation's mean is affine in the Gaussian noise, with known loadings."""
    means = layout.structure.dependence_of([site.params[0] for site in layout.observations])
    affine = (
        means.nonlinear.isdisjoint(site.value for site in layout.draws) and layout.observes_affinely
    )
    return affine and all(site.gaussian for site in layout.draws) and has_additive_noise(layout)


def best_proposal(layout: Layout, scoring: Scoring) -> str:
    """The name of the proposal that the structure allows."""
    if obstacle(layout, scoring):
        return "bootstrap"
    if is_optimal(layout):
        return "optimal"
    entries = layout.structure.observation_size * sum(
        s.distribution.noise_size for s in layout.draws
    )
    return "linearised" if entries <= _LARGEST_JACOBIAN else "bootstrap"


def guide(
    key: Array,
    stage: Stage,
    carried: Float[Array, "particles d"],
    adjustment: Adjustment,
    optimal: bool,
) -> tuple[Float[Array, "particles n"], Float[Array, " particles"], Float[Array, " particles"]]:
    """New states, with log weights for the observation and for the effective observation.

    The optimal proposal's have a closed form, which holds with no observation noise too. A
    linearisation can miss a mode, so half the particles ignore it, which bounds their weights.
    """
    size, noise = stage.noise_size, stage.observation_noise()

    def one(key: Array, carried: Array) -> tuple[Array, Array, Array]:
        site_key, noise_key, error_key, coin_key = jax.random.split(key, 4)

        def expected(white: Array) -> Array:
            return stage.observation_mean(stage.transition(carried, white, site_key))

        still = jnp.zeros(size)
        plain = stage.innovation(expected(still), jax.jacfwd(expected)(still), noise)
        ahead = plain.adjusted(adjustment)

        def miss(white: Array, error: Array | float = 0.0) -> Innovation:
            return ahead._replace(residual=ahead.residual - ahead.spread @ white - error)

        blind = jax.random.normal(noise_key, (size,))
        white = (
            blind + miss(blind, gaussian_error(error_key, ahead.noise)).analyse(jnp.eye(size)).shift
        )
        if optimal:
            state = stage.transition(carried, white, site_key)
            return state, plain.analyse().log_density, ahead.analyse().log_density
        white = jnp.where(jax.random.bernoulli(coin_key), white, blind)
        gain = miss(white).without_spread().analyse().log_density - ahead.analyse().log_density
        log_ratio = math.log(2) - jax.nn.softplus(gain)
        state = stage.transition(carried, white, site_key)
        loss = adjusted_loss(stage, adjustment, state)
        return state, stage.log_prob(state) + log_ratio, log_ratio - loss

    return jax.vmap(one)(jax.random.split(key, len(carried)), carried)
