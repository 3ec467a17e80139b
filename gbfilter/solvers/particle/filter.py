"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.divergences.base import Candidates
from gbfilter.noise.base import NoiseRule
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info, Scoring, Smoother, weight_diagnostics
from gbfilter.solvers.beliefs import Belief, Particles
from gbfilter.solvers.particle.resampling import effective_size, systematic
from gbfilter.solvers.particle.weighting import judge, judge_with_noise

# With fewer effective particles than this, a standard deviation means little.
_COLLAPSED = 5.0


class State(NamedTuple):
    """The carried entries of each particle, with normalized log weights."""

    states: Float[Array, "particles d"]
    log_weights: Float[Array, " particles"]


class Link(NamedTuple):
    """A step's particles, and the particle of the step before that each came from."""

    states: Float[Array, "particles n"]
    ancestors: Int[Array, " particles"]


class Lineages(NamedTuple):
    """Where each path is at the current step."""

    indices: Int[Array, " paths"]
    weights: Float[Array, " paths"] | None


@dataclass(frozen=True)
class ParticleFilter(Smoother):
    """Sequential importance sampling with resampling, for any program.

    Args:
        num_particles: The error falls as its square root.
        resample_below: Resample once the effective sample size falls below this share.
    """

    num_particles: int = 10_000
    resample_below: float = 0.5

    differentiable = False
    accuracy = "not exact: its Monte Carlo error shrinks as particles are added"
    _traced = ("resample_below",)

    def __post_init__(self) -> None:
        self._require_count("num_particles", 2)
        self._require_number("resample_below", 0, 1, closed=True)

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        return None

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[State, Link | None]:
        states = origin.sample_transition(key, jnp.zeros((self.num_particles, 0)))
        state = State(states[:, : origin.carried_size], self._equal_log_weights())
        return state, Link(states, self._everyone()) if smoothing else None

    def step(
        self, key: Array, state: State, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[State, Info]:
        resample_key, move_key, judge_key = jax.random.split(key, 3)
        (carried, log_prior), ancestors = self._resample(resample_key, state)
        states, prior = stage.sample_transition(move_key, carried), jnp.exp(log_prior)
        predicted = Particles(states, prior)
        if scoring.noise is None:
            verdict = judge(judge_key, Candidates(stage, states, prior), scoring.divergence)
        else:
            memory = jax.tree.map(lambda x: x[ancestors], scoring.memory)
            verdict = judge_with_noise(judge_key, stage, predicted, scoring.noise, memory)

        log_weights = log_prior - verdict.loss.values
        hopeless = jnp.max(log_weights) == -jnp.inf  # no particle allows the observation: skip it
        log_weights = jax.nn.log_softmax(jnp.where(hopeless, log_prior, log_weights))
        weights = jnp.exp(log_weights)
        diagnostics = {name: jnp.tensordot(weights, x, 1) for name, x in verdict.findings.items()}
        diagnostics |= weight_diagnostics(
            diagnostics.get("weight", verdict.loss.weight), stage.observed
        )
        diagnostics["log_predictive"] = jax.nn.logsumexp(log_prior + verdict.log_probs)
        diagnostics["ess"] = effective_size(weights)
        link = Link(states, ancestors) if smoothing else None
        info = Info(
            predicted,
            Particles(states, weights),
            verdict.forecast,
            diagnostics,
            link,
            verdict.memory,
        )
        return State(states[:, : stage.carried_size], log_weights), info

    def remember(self, noise: NoiseRule, first: Stage) -> Any:
        """Each particle learns the noise for itself."""
        memory = noise.init(first, local=False)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (self.num_particles, *x.shape)), memory)

    def carried(self, state: State) -> Belief:
        return Particles(state.states, jnp.exp(state.log_weights))

    def turn(self, key: Array, state: State, num_paths: int | None) -> Lineages:
        weights, everyone = jnp.exp(state.log_weights), self._everyone()
        if num_paths is None:
            return Lineages(everyone, weights)
        return Lineages(jax.random.choice(key, everyone, (num_paths,), p=weights), None)

    def backward(
        self, key: Array, message: Lineages, link: Link, stage: Stage
    ) -> tuple[Lineages, Belief, Diagnostics]:
        """Trace each particle's ancestry (Kitagawa, 1996), which needs no transition density."""
        indices, weights = message
        diagnostics = {}
        if weights is not None:
            shares = jnp.zeros(self.num_particles).at[indices].add(weights)
            diagnostics["smoothing_ess"] = effective_size(shares)
        belief = Particles(link.states[indices], weights)
        return Lineages(link.ancestors[indices], weights), belief, diagnostics

    def doubts(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        least = min(_COLLAPSED, math.sqrt(self.num_particles))
        if (steps := np.flatnonzero(diagnostics["ess"] < least)).size:
            return [
                f"The particle weights collapsed at {len(steps)} step(s), first at step {steps[0]} "
                f"(effective sample size {diagnostics['ess'][steps[0]]:.1f}), so the results from "
                "there are unreliable. Use more particles or a tighter initial state; if the data "
                'has outliers, try divergence="robust" or "beta".'
            ]
        if (steps := np.flatnonzero(diagnostics.get("smoothing_ess", np.inf) < 4 * least)).size:
            return [
                f"The smoothed paths share few ancestors up to step {steps[-1]}, so the spread "
                "there is understated. Use more particles; see diagnostics['smoothing_ess']."
            ]
        return []

    def _resample(self, key: Array, state: State) -> tuple[State, Array]:
        weights = jnp.exp(state.log_weights)

        def resample() -> tuple[State, Array]:
            ancestors = systematic(key, weights)
            return State(state.states[ancestors], self._equal_log_weights()), ancestors

        uneven = effective_size(weights) < self.resample_below * self.num_particles
        return lax.cond(uneven, resample, lambda: (state, self._everyone()))

    def _equal_log_weights(self) -> Array:
        return jnp.full(self.num_particles, -math.log(self.num_particles), float)

    def _everyone(self) -> Array:
        return jnp.arange(self.num_particles, dtype=jnp.int32)
