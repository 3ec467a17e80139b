"""The particle filter (Gordon, Salmond and Smith, 1993)."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from gbfilter.divergences import KL, Beta
from gbfilter.divergences.kl import is_tempered
from gbfilter.noise.base import NoiseRule
from gbfilter.program.analysis.state_vector import Layout
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import (
    PLAIN_SUMS,
    Info,
    KnownEntries,
    Scoring,
    Solver,
    weight_diagnostics,
)
from gbfilter.solvers.beliefs import Belief, Particles
from gbfilter.solvers.fit_scores import TEMPERED_EVIDENCE, FitScore
from gbfilter.solvers.laplace import whole_path
from gbfilter.solvers.laplace.solver import Laplace
from gbfilter.solvers.particle import guided, proposals, weighting
from gbfilter.solvers.particle.jitter import jittered_within_support
from gbfilter.solvers.particle.resampling import (
    SCHEMES,
    collapse,
    effective_size,
    fewest_effective,
    systematic,
)
from gbfilter.solvers.particle.smoother import Link, earlier_indices
from gbfilter.solvers.time_loop import Diagnostics, Report, Sweep, TimeLoop


class State(NamedTuple):
    """The carried entries of each particle, with normalized log weights."""

    states: Float[Array, "particles d"]
    log_weights: Float[Array, " particles"]


@dataclass(frozen=True)
class ParticleFilter(Solver):
    """The particle filter and smoother, which work for any model with a small state.

    They are exact in the limit of many particles, and the estimate of the likelihood is unbiased.

    Args:
        num_particles: The number of particles. Four times as many halve the error.
        resample_below: Resample when the effective sample size falls below this share of the
            particles.
        proposal: `"optimal"`, `"linearised"` or `"bootstrap"`; by default the first of these that
            applies. `"laplace"` guides `log_likelihood` and `smooth` by the Laplace approximation
            to the whole path, so that about 100 particles are enough.
        resampling: `"systematic"`, `"stratified"`, `"multinomial"` or `"residual"`.
        jitter: After resampling, shrink the particles and add noise of this many standard
            deviations. That helps a step with little noise of its own, and biases the result.
            A site with a constrained support stays within it.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.ParticleFilter(1000))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    num_particles: int = 10_000
    resample_below: float = 0.5
    _: KW_ONLY
    proposal: Literal["optimal", "linearised", "bootstrap", "laplace"] | None = None
    resampling: Literal["systematic", "stratified", "multinomial", "residual"] = "systematic"
    jitter: float = 0.0

    differentiable = False
    unbiased = True
    carries_parameters = True
    handles_heavy_tails = True
    samples_noise = True
    splits_series = True
    accuracy = "not exact: its Monte Carlo error shrinks as particles are added"
    _traced = ("resample_below",)

    def __post_init__(self) -> None:
        self._require_count("num_particles", 2)
        self._require_number("resample_below", 0, 1, closed=True)
        self._require_number("jitter", 0, 1, closed=True)
        self._require_choice("resampling", SCHEMES)
        if self.proposal is not None:
            self._require_choice("proposal", ("optimal", "linearised", "bootstrap", "laplace"))

    @property
    def _is_guided(self) -> bool:
        return self.proposal == "laplace"

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if self.proposal in (None, "bootstrap"):
            return None
        if self.proposal == "laplace":
            if not isinstance(scoring.divergence, KL | Beta):
                return (
                    f"{scoring.divergence} weighs by the filter's forecast, which it does not make"
                )
            return Laplace().objection(model, scoring)
        if self.proposal == "optimal" and not proposals.is_optimal(model.layout):
            return "the optimal proposal needs additive Gaussian noise, observed affinely"
        return proposals.obstacle(model.layout, scoring)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        if self._is_guided:
            return [
                "`log_likelihood` and `smooth` draw from the Laplace approximation. `run` cannot "
                f"look ahead, and uses the {self._proposal(model.layout, scoring)} proposal."
            ]
        paths = (
            "samples paths backwards"
            if self._samples_backwards(model.layout)
            else "traces ancestors"
        )
        return [
            f"it uses the {self._proposal(model.layout, scoring)} proposal, and `smooth` {paths}."
        ]

    def log_likelihood(self, loop: TimeLoop) -> Array:
        if self._is_guided and loop.divergence.ordinary:
            return guided.log_evidence(self, loop)
        return super().log_likelihood(loop)

    def fit_score(self, loop: TimeLoop) -> FitScore:
        if self._is_guided:
            return whole_path.fit_score(loop, partial(guided.log_evidence, self))
        return super().fit_score(loop)

    def smooth(self, loop: TimeLoop, report: Report, extras: Any, num_paths: int | None) -> Sweep:
        if self._is_guided:
            return whole_path.smoothed(loop, extras, guided.sweep(self, loop, report, num_paths))
        return super().smooth(loop, report, extras, num_paths)

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[State, Link | None]:
        states = origin.sample_transition(key, jnp.zeros((self.num_particles, 0)))
        state = State(states[:, : origin.carried_size], self._equal_log_weights())
        return state, Link(states, self._everyone()) if smoothing else None

    def remember(self, noise: NoiseRule, first: Stage) -> Any:
        """Each particle learns the noise for itself."""
        memory = noise.init(first, local=False)
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, (self.num_particles, *jnp.shape(x))), memory
        )

    def step(
        self, key: Array, state: State, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[State, Info]:
        resample_key, move_key, judge_key = jax.random.split(key, 3)
        (carried, log_prior), ancestors = self._resample(resample_key, state, stage)
        predicted = Particles(stage.sample_transition(move_key, carried), jnp.exp(log_prior))
        proposal = self._proposal(stage.layout, scoring)
        if scoring.noise is not None:
            memory = jax.tree.map(lambda x: x[ancestors], scoring.memory)
            verdict = weighting.with_noise(judge_key, stage, predicted, scoring.noise, memory)
        elif proposal == "bootstrap":
            verdict = weighting.blind(judge_key, stage, predicted, scoring.divergence)
        else:
            verdict = weighting.guided(
                judge_key, stage, predicted, scoring.divergence, carried, proposal == "optimal"
            )

        states = verdict.states
        log_weights, weights, evidence = reweighted(log_prior, -verdict.loss.values)
        diagnostics = {name: jnp.tensordot(weights, x, 1) for name, x in verdict.findings.items()}
        if is_tempered(scoring.divergence):
            diagnostics[TEMPERED_EVIDENCE] = evidence + verdict.log_constant
        if not scoring.divergence.ordinary:
            evidence = jax.nn.logsumexp(log_prior + verdict.log_probs)
        diagnostics |= weight_diagnostics(
            diagnostics.get("weight", verdict.loss.weight), stage.observed
        )
        diagnostics["log_predictive"] = evidence
        diagnostics["ess"] = effective_size(weights)
        # Under a noise rule a particle's memory is part of its past, which must then stay its own.
        revisable = self._samples_backwards(stage.layout) and not jax.tree.leaves(scoring.memory)
        link = Link(states, ancestors, state if revisable else None) if smoothing else None
        info = Info(
            predicted,
            Particles(states, weights),
            verdict.forecast,
            diagnostics,
            link,
            verdict.memory,
        )
        return State(states[:, : stage.carried_size], log_weights), info

    def carried(self, state: State) -> Belief:
        return Particles(state.states, jnp.exp(state.log_weights))

    def with_known_entries(
        self, arrays: dict[str, Any], known: KnownEntries
    ) -> dict[str, Any] | None:
        count = self.num_particles
        states = known.inserted(arrays, "belief.states", count)
        if states is None or type(self) is not ParticleFilter:  # a subclass may store more
            return None
        equal = {"belief.log_weights": np.full(count, -np.log(count))}
        return equal | arrays | {"belief.states": states}

    def cpu_options(self, work: int, batched: bool) -> tuple[tuple[str, Any], ...]:
        return PLAIN_SUMS

    def as_reference(self, num_particles: int) -> Solver | None:
        return self._with(num_particles=num_particles, jitter=0.0)

    def start_backward(self, key: Array, state: State, num_paths: int | None) -> Array:
        weights = jnp.exp(state.log_weights)
        if num_paths is None:
            return systematic(key, weights)
        return jax.random.choice(key, self._everyone(), (num_paths,), p=weights)

    def backward(
        self, key: Array, message: Array, link: Link, stage: Stage
    ) -> tuple[Array, Belief, Diagnostics]:
        shares = jnp.zeros(self.num_particles).at[message].add(1 / len(message))
        belief = Particles(link.states[message])
        return (
            earlier_indices(key, message, link, stage),
            belief,
            {"smoothing_ess": effective_size(shares)},
        )

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        remedy = (
            "Use more particles, a tighter initial state or gb.PSMF(); if the data has outliers, "
            'try divergence="robust" or "beta".'
        )
        if found := collapse(diagnostics["ess"], self.num_particles, remedy):
            return found
        least = fewest_effective(self.num_particles)
        if (steps := np.flatnonzero(diagnostics.get("smoothing_ess", np.inf) < 4 * least)).size:
            return [
                f"The smoothed paths share few ancestors up to step {steps[-1]}, so the spread "
                "there is understated. Use more particles; see diagnostics['smoothing_ess']."
            ]
        return []

    def _proposal(self, layout: Layout, scoring: Scoring) -> str:
        chosen = None if self._is_guided else self.proposal
        return chosen or proposals.best_proposal(layout, scoring)

    def _samples_backwards(self, layout: Layout) -> bool:
        return layout.has_transition_density and not self.jitter

    def _resample(self, key: Array, state: State, stage: Stage) -> tuple[State, Array]:
        weights = jnp.exp(state.log_weights)

        def resample() -> tuple[State, Array]:
            ancestors = SCHEMES[self.resampling](key, weights)
            states = state.states[ancestors]
            if self.jitter:
                jitter_key = jax.random.fold_in(key, 0)
                states = jittered_within_support(jitter_key, stage, states, self.jitter)
            return State(states, self._equal_log_weights()), ancestors

        uneven = effective_size(weights) < self.resample_below * self.num_particles
        return lax.cond(uneven, resample, lambda: (state, self._everyone()))

    def _equal_log_weights(self) -> Array:
        return jnp.full(self.num_particles, -math.log(self.num_particles), float)

    def _everyone(self) -> Array:
        return jnp.arange(self.num_particles, dtype=jnp.int32)


def reweighted(log_prior: Array, gains: Array) -> tuple[Array, Array, Array]:
    """Normalized log weights, the weights themselves, and the log of what they summed to."""
    top = jnp.max(log_prior + gains)
    hopeless = top == -jnp.inf  # no particle allows the observation: skip it
    shifted = log_prior + jnp.where(hopeless, 0.0, gains) - jnp.where(hopeless, 0.0, top)
    total = jnp.sum(shares := jnp.exp(shifted))
    return shifted - jnp.log(total), shares / total, top + jnp.log(total)
