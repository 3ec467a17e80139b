"""The Rao-Blackwellised particle filter (Doucet and others, 2000).

A particle that samples the discrete sites holds a Kalman filter. Once a key has fixed those draws,
the step is affine in all else, so linearising it is exact, and a discrete entry has no spread.
A particle that samples what many discrete chains share holds a forward filter for each chain.
"""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gbfilter.errors import quoted
from gbfilter.numerics.circle import unwrapped
from gbfilter.numerics.roots import variances
from gbfilter.program.analysis.discrete import count_choices, regime_obstacle
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Site
from gbfilter.program.splitting.chains import chains_of
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info, Scoring
from gbfilter.solvers.beliefs import Belief, Gaussian, Moments, Particles
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.particle import chains
from gbfilter.solvers.particle.chains import ChainMixture, ChainSlots, Owners
from gbfilter.solvers.particle.filter import ParticleFilter
from gbfilter.solvers.particle.resampling import SCHEMES, effective_size

# Particles cannot cover many more joint values of a step's discrete sites than this.
_MOST_SAMPLED = 256


class Mixture(NamedTuple):
    """One Gaussian for each particle, with normalized log weights."""

    parts: Any
    log_weights: Float[Array, " particles"]

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """A site that is not in the state is taken at one fixed draw from each Gaussian."""
        weights = jnp.exp(self.log_weights)
        if span := stage.layout.spans(stage.layout.state).get(site.value):
            means, roots = self.parts.mean[:, span], self.parts.root[:, span]
            mean, between, outer = Particles(means, weights).summarize(means, covariance)
            if outer is not None:
                outer += jnp.einsum("p,pik,pjk->ij", weights, roots, roots)
            return Moments(mean, between + weights @ variances(roots), outer)
        offsets = self._offsets(jax.random.key(0), self.parts.root)
        points = jnp.concatenate([self.parts.mean + offsets, self.parts.mean - offsets])
        return Particles(points, jnp.tile(weights / 2, 2)).moments(stage, site, covariance)

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Independent draws."""
        choice_key, noise_key = jax.random.split(key)
        chosen = jax.random.choice(
            choice_key, len(self.log_weights), (count,), p=jnp.exp(self.log_weights)
        )
        return self.parts.mean[chosen] + self._offsets(noise_key, self.parts.root[chosen])

    @staticmethod
    def _offsets(key: Array, roots: Array) -> Array:
        return jnp.einsum("pik,pk->pi", roots, jax.random.normal(key, roots.shape[::2]))


@dataclass(frozen=True)
class RBPF(ParticleFilter):
    """The Rao–Blackwellised particle filter, as for regimes in a linear Gaussian model.

    It samples some of the latent sites, and filters the others exactly given those.

    Args:
        num_particles: The number of particles. Four times as many halve the error.
        resample_below: Resample when the effective sample size falls below this share of the
            particles.
        proposal: Not supported; it is there because this is a `ParticleFilter`.
        resampling: As for `ParticleFilter`.
        jitter: Not supported; it is there because this is a `ParticleFilter`.
        sampled: `"discrete"` samples the discrete sites of a program that is linear and Gaussian
            given them. `"shared"` samples the effects that many discrete chains share. By default
            it is the one that applies; if both do, `"discrete"` unless the chains are many.

    Examples:
        >>> import jax, numpyro, numpyro.distributions as dist, gbfilter as gb
        >>> from numpyro.contrib.control_flow import scan
        >>> def model(y):
        ...     def step(x, y_t):
        ...         wild = numpyro.sample("wild", dist.Bernoulli(0.1))
        ...         x = numpyro.sample("x", dist.Normal(x, 0.1 + 10.0 * wild))
        ...         numpyro.sample("y", dist.Normal(x), obs=y_t)
        ...         return x, None
        ...     scan(step, 0.0, y)
        >>> flt = gb.Filter(model, solver=gb.RBPF(500))
        >>> flt.run(jax.random.key(0), [0.0, 20.0]).mean["wild"].round()
        array([0., 1.])
    """

    num_particles: int = 2000
    _: KW_ONLY
    sampled: Literal["discrete", "shared"] | None = None

    accuracy = "not exact: it samples some sites, and is exact given them"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal is not None or self.jitter:
            raise ValueError("RBPF takes no `proposal` or `jitter`. Leave them out.")
        if self.sampled is not None:
            self._require_choice("sampled", ("discrete", "shared"))

    def samples_shared(self, structure: Structure) -> bool:
        """Whether its particles hold discrete chains on this program, and not Kalman filters."""
        if self.sampled is not None:
            return self.sampled == "shared"
        if (found := chains_of(structure)) is None:
            return False
        many = count_choices(found.own(structure.step_draws)) > _MOST_SAMPLED
        return many or regime_obstacle(structure) is not None

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if scoring.noise is not None or not scoring.divergence.ordinary:
            return "it takes no robust divergence, learning rate or noise rule"
        if not self.samples_shared(model.structure):
            return regime_obstacle(model.structure)
        if chains_of(model.structure) is None:
            return "it needs discrete chains of few states, independent given what they share"
        return None

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        if self.samples_shared(model.structure) and (found := chains_of(model.structure)):
            names = quoted(site.name for site in found.sites)
            return [
                f"each particle filters the {found.count:,} chains of {names} exactly, and "
                "`smooth` traces the ancestors of the other sites."
            ]
        return ["`smooth` traces the ancestors of the discrete sites."]

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        def begin(key: Array) -> Any:
            return EKF().init(key, replace(origin, key=key), smoothing)

        keys = jax.random.split(key, self.num_particles)
        if self.samples_shared(origin.layout.structure):
            first = jax.vmap(partial(chains.begin, origin=origin))(keys)
            return _handed_on(first, self._equal_log_weights(), origin), (first, self._everyone())
        parts, links = jax.vmap(begin)(keys)
        return Mixture(parts, self._equal_log_weights()), (links, self._everyone())

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        resample_key, move_key = jax.random.split(key)
        weights = jnp.exp(state.log_weights)
        ancestors, log_prior = lax.cond(
            effective_size(weights) < self.resample_below * self.num_particles,
            lambda: (SCHEMES[self.resampling](resample_key, weights), self._equal_log_weights()),
            lambda: (self._everyone(), state.log_weights),
        )
        keys, parts = jax.random.split(move_key, self.num_particles), _take(state.parts, ancestors)
        if isinstance(state, ChainMixture):
            state, info = _step_chains(keys, parts, log_prior, stage)
        else:
            state, info = _step_gaussians(keys, parts, log_prior, stage, scoring, smoothing)
        return state, info._replace(link=(info.link, ancestors))

    def carried(self, state: Any) -> Belief:
        return state

    def turn(self, key: Array, state: Any, num_paths: int | None) -> Any:
        """Each path's particle, and the message of its own exact smoother."""
        indices = super().turn(key, state, num_paths)
        if isinstance(state, ChainMixture):
            log_probs = state.parts.log_probs[indices]
            if num_paths is None:
                return indices, log_probs
            return indices, jax.random.categorical(jax.random.fold_in(key, 1), log_probs, axis=1)
        keys, each = jax.random.split(key, len(indices)), num_paths and 1
        return indices, jax.vmap(partial(EKF().turn, num_paths=each))(
            keys, _take(state.parts, indices)
        )

    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        (indices, messages), (links, ancestors) = message, link
        keys, count = jax.random.split(key, len(indices)), len(indices)
        back = _back_chains if isinstance(links, ChainSlots) else _back_gaussians
        messages, belief = back(keys, messages, _take(links, indices), stage)
        shares = jnp.zeros(self.num_particles).at[indices].add(1 / count)
        return (ancestors[indices], messages), belief, {"smoothing_ess": effective_size(shares)}


def _step_gaussians(
    keys: Array, parts: Gaussian, log_prior: Array, stage: Stage, scoring: Scoring, smoothing: bool
) -> tuple[Mixture, Info]:
    def advance(key: Array, part: Gaussian) -> tuple[Gaussian, Info]:
        return EKF().step(key, part, replace(stage, key=key), scoring, smoothing)

    parts, each = jax.vmap(advance)(keys, parts)
    log_weights, diagnostics = _weighted(log_prior, each.diagnostics["log_predictive"])
    before = Particles(each.forecast.mean, jnp.exp(log_prior))
    means = unwrapped(before.states, stage.observation_periods(), before.weights)
    mean, between, _ = before.summarize(means)
    forecast = Moments(mean, between + before.average(each.forecast.variance))
    beliefs = Mixture(each.predicted, log_prior), Mixture(each.filtered, log_weights)
    return Mixture(parts, log_weights), Info(*beliefs, forecast, diagnostics, each.link)


def _step_chains(
    keys: Array, parts: ChainSlots, log_prior: Array, stage: Stage
) -> tuple[ChainMixture, Info]:
    before = jax.vmap(partial(chains.predict, stage=stage))(keys, parts)
    after, scores = jax.vmap(partial(chains.update, stage=stage))(before)
    log_weights, diagnostics = _weighted(log_prior, scores)
    predicted = ChainMixture(before, log_prior, Owners.of(stage))
    filtered = ChainMixture(after, log_weights, predicted.owners)
    forecast = predicted.forecast(jax.random.fold_in(keys[0], len(stage.layout.draws)), stage)
    info = Info(predicted, filtered, forecast, diagnostics, after)
    return _handed_on(after, log_weights, stage), info


def _handed_on(parts: ChainSlots, log_weights: Array, stage: Stage) -> ChainMixture:
    parts = jax.vmap(partial(chains.hand_on, stage=stage))(parts)
    return ChainMixture(parts, log_weights, Owners.carried(stage))


def _weighted(log_prior: Array, scores: Array) -> tuple[Array, Diagnostics]:
    """The normalized log weights after an observation, and the step's diagnostics."""
    score = jax.nn.logsumexp(log_prior + scores)
    log_weights = jax.nn.log_softmax(jnp.where(score == -math.inf, log_prior, log_prior + scores))
    size = effective_size(jnp.exp(log_weights))
    return log_weights, {"log_predictive": score, "weight": jnp.ones(()), "ess": size}


def _back_gaussians(keys: Array, messages: Any, links: Any, stage: Stage) -> tuple[Any, Belief]:
    messages, beliefs, _ = jax.vmap(partial(EKF().backward, stage=stage))(keys, messages, links)
    if isinstance(beliefs, Particles):
        return messages, Particles(beliefs.states[:, 0])
    return messages, Mixture(beliefs, jnp.full(len(keys), -math.log(len(keys))))


def _back_chains(keys: Array, messages: Any, links: Any, stage: Stage) -> tuple[Any, Belief]:
    if jnp.issubdtype(messages.dtype, jnp.integer):  # the slots of drawn paths
        messages, states = jax.vmap(partial(chains.traced_back, stage=stage))(keys, messages, links)
        return messages, Particles(states)
    messages, parts = jax.vmap(chains.smoothed)(messages, links)
    log_weights = jnp.full(len(keys), -math.log(len(keys)))
    return messages, ChainMixture(parts, log_weights, Owners.of(stage))


def _take(tree: Any, indices: Array) -> Any:
    return jax.tree.map(lambda x: x[indices], tree)
