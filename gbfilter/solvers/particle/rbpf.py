"""The Rao-Blackwellised particle filter (Doucet and others, 2000).

Each particle holds a Kalman filter. Once a key has fixed the discrete draws, the step is affine in
all else, so linearising it is exact, and a discrete entry is one with no spread.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gbfilter.numerics.circle import unwrapped
from gbfilter.numerics.roots import variances
from gbfilter.program.analysis.discrete import regime_obstacle
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info, Scoring
from gbfilter.solvers.beliefs import Belief, Gaussian, Moments, Particles
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.particle.filter import ParticleFilter
from gbfilter.solvers.particle.resampling import SCHEMES, effective_size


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
    """Sample the discrete sites of a program that is linear and Gaussian given them.

    Args:
        num_particles: The error falls as its square root.
        resample_below: Resample once the effective sample size falls below this share.
        resampling: As for `ParticleFilter`.
    """

    num_particles: int = 2000

    accuracy = "not exact: it samples the discrete sites, and is exact given them"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal is not None or self.jitter:
            raise ValueError("RBPF takes no `proposal` or `jitter`. Leave them out.")

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if scoring.noise is not None or not scoring.divergence.ordinary:
            return "it takes no robust divergence, learning rate or noise rule"
        return regime_obstacle(model.structure)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return ["`smooth` traces the ancestors of the discrete sites."]

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        def begin(key: Array) -> Any:
            return EKF().init(key, replace(origin, key=key), smoothing)

        parts, links = jax.vmap(begin)(jax.random.split(key, self.num_particles))
        return Mixture(parts, self._equal_log_weights()), (links, self._everyone())

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        def advance(key: Array, part: Gaussian) -> tuple[Gaussian, Info]:
            return EKF().step(key, part, replace(stage, key=key), scoring, smoothing)

        resample_key, move_key = jax.random.split(key)
        weights = jnp.exp(state.log_weights)
        ancestors, log_prior = lax.cond(
            effective_size(weights) < self.resample_below * self.num_particles,
            lambda: (SCHEMES[self.resampling](resample_key, weights), self._equal_log_weights()),
            lambda: (self._everyone(), state.log_weights),
        )
        parts, each = jax.vmap(advance)(
            jax.random.split(move_key, self.num_particles), _take(state.parts, ancestors)
        )
        log_weights = log_prior + each.diagnostics["log_predictive"]
        score = jax.nn.logsumexp(log_weights)
        log_weights = jax.nn.log_softmax(jnp.where(score == -math.inf, log_prior, log_weights))

        before = Particles(each.forecast.mean, jnp.exp(log_prior))
        means = unwrapped(before.states, stage.observation_periods(), before.weights)
        mean, between, _ = before.summarize(means)
        forecast = Moments(mean, between + before.average(each.forecast.variance))
        diagnostics = {
            "log_predictive": score,
            "weight": jnp.ones(()),
            "ess": effective_size(jnp.exp(log_weights)),
        }
        beliefs = Mixture(each.predicted, log_prior), Mixture(each.filtered, log_weights)
        return Mixture(parts, log_weights), Info(
            *beliefs, forecast, diagnostics, (each.link, ancestors)
        )

    def carried(self, state: Any) -> Belief:
        return state

    def turn(self, key: Array, state: Any, num_paths: int | None) -> Any:
        """Each path's particle, and the message of its own Gaussian smoother."""
        indices = super().turn(key, state, num_paths)
        keys, each = jax.random.split(key, len(indices)), num_paths and 1
        return indices, jax.vmap(partial(EKF().turn, num_paths=each))(
            keys, _take(state.parts, indices)
        )

    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        (indices, messages), (links, ancestors) = message, link
        keys, count = jax.random.split(key, len(indices)), len(indices)
        messages, beliefs, _ = jax.vmap(partial(EKF().backward, stage=stage))(
            keys, messages, _take(links, indices)
        )
        belief = (
            Particles(beliefs.states[:, 0])
            if isinstance(beliefs, Particles)
            else Mixture(beliefs, jnp.full(count, -math.log(count)))
        )
        shares = jnp.zeros(self.num_particles).at[indices].add(1 / count)
        return (ancestors[indices], messages), belief, {"smoothing_ess": effective_size(shares)}


def _take(tree: Any, indices: Array) -> Any:
    return jax.tree.map(lambda x: x[indices], tree)
