"""Find the mode of the whole path by Newton's method, each step of which is a Kalman smoother."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.divergences import KL, Beta, Divergence
from gbfilter.divergences.kl import is_tempered
from gbfilter.numerics.innovation import Adjustment
from gbfilter.program.stage import Stage
from gbfilter.runtime.fast_loops import rows_at, scan
from gbfilter.solvers.base import Info, Scoring, weight_diagnostics
from gbfilter.solvers.beliefs import proper
from gbfilter.solvers.fit_scores import FitScore, refusal
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.laplace.density import OfSignal
from gbfilter.solvers.laplace.newton import Mode, find_mode
from gbfilter.solvers.laplace.pseudo_observations import PseudoObservation, kalman_step
from gbfilter.solvers.time_loop import (
    Diagnostics,
    Sweep,
    TimeLoop,
    nothing,
    step_inputs,
    with_filtered_extras,
)


@dataclass(frozen=True, eq=False)
class AtMode(Kalman):
    """The Kalman filter on a pseudo-observation for each step."""

    pseudo: PseudoObservation

    _traced = ("pseudo",)

    def loop_over(self, loop: TimeLoop) -> TimeLoop:
        """The loop in which this filter takes the place of the solver and the divergence."""
        return loop.replace(solver=self, divergence=KL(), progress=None)

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        return kalman_step(key, state, stage, self.at(stage), smoothing)

    def at(self, stage: Stage) -> PseudoObservation:
        """That of one step."""
        return rows_at(self.pseudo, stage.known[stage.layout.structure.recording.loop.time])


def at_mode(loop: TimeLoop) -> tuple[AtMode, Diagnostics]:
    """The filter on the pseudo-observations at the mode, and the search's diagnostics over time."""
    path = _Path(loop, _adjustments(loop), step_inputs(loop.model, loop.steps))
    fixed = _Path(*lax.stop_gradient((loop, path.adjustments, path.inputs)))
    divergence = fixed.loop.divergence
    # A robust score is flat far from the data, so its search starts from Bayes' mode.
    mode = fixed.mode(KL() if isinstance(divergence, Beta) else divergence)
    if isinstance(divergence, Beta):
        score = partial(fixed.score, divergence)
        mode = find_mode(mode.rescored(score), partial(fixed.newton_step, divergence), score)
    # At the mode a Newton step moves nothing, and has the mode's own derivative.
    signals = path.newton_step(loop.divergence, mode.signal)[0]
    pseudo, converged = path.pseudo_observations(loop.divergence, signals), mode.converged
    if any(site.flat for site in loop.model.structure.free):  # only then may there be no mode
        earlier = fixed.pseudo_observations(divergence, mode.signal)
        converged &= jnp.all(jax.vmap(PseudoObservation.keeps_curvature_of)(pseudo, earlier))

    def found(density: OfSignal, signal: Array) -> Diagnostics:
        weight = weight_diagnostics(density.weight(loop.divergence, signal), density.observed)
        return weight | {"converged": converged, "iterations": mode.iterations}

    return AtMode(pseudo), path.each_step(found, signals)


def log_evidence(loop: TimeLoop) -> Array:
    """The Laplace approximation to the log of the integral over the path."""
    kalman, found = at_mode(loop)
    total = kalman.log_likelihood(kalman.loop_over(loop.replace(smoothing=False)))
    return jnp.where(found["converged"][0], total, jnp.nan)


def fit_score(loop: TimeLoop, evidence: Callable[[TimeLoop], Array]) -> FitScore:
    """The `evidence` of the whole path. Any robust fit takes it under `Beta`.

    A weight from a residual suits the state, but as a score it would reward parameters for making
    outliers of the data.
    """
    if is_tempered(loop.divergence) and loop.model.structure.offsets:
        raise refusal(
            loop.divergence, "the Laplace approximation takes no factor that ignores the state."
        )
    is_score = isinstance(loop.divergence, KL | Beta)
    return FitScore(evidence(loop if is_score else loop.replace(divergence=Beta())))


def smoothed(loop: TimeLoop, extras: Any, final: Sweep) -> Sweep:
    """The sweep of the whole path, with the filter's forecasts and last state."""

    def with_scores(online: Diagnostics) -> Sweep:
        if not loop.divergence.ordinary:  # the path's own evidence is then no likelihood
            final.diagnostics["log_predictive"] = online["log_predictive"]
        return final

    return with_filtered_extras(loop, extras, with_scores)


def _adjustments(loop: TimeLoop) -> Adjustment | None:
    """The weights that a divergence such as `DSM` gives as the filter meets each observation."""
    if isinstance(loop.divergence, KL | Beta):
        return None

    online = loop.replace(smoothing=False, progress=None)

    def record(time: Array, info: Info, stage: Stage, known: Any) -> Adjustment | None:
        return OfSignal.of(stage).adjustment_for(loop.divergence, info.predicted)

    return loop.unpadded(online.forward(record).records)


@dataclass(frozen=True, eq=False)
class _Path:
    """Functions of the signals at all steps."""

    loop: TimeLoop
    adjustments: Adjustment | None
    inputs: tuple[Array, list[Any], list[Any]]

    def each_step(self, fn: Callable[[OfSignal, Array], Any], signals: Array) -> Any:
        """`fn` of each step and its signal, for all steps at once."""
        model = self.loop.model

        def one(inputs: Any, adjustment: Adjustment | None, signal: Array) -> Any:
            return fn(OfSignal.of(model.stage(*inputs), adjustment), signal)

        return self.loop.unpadded(jax.vmap(one)(self.inputs, self.adjustments, signals))

    def score(self, divergence: Divergence, signals: Array) -> Array:
        return jnp.sum(self.each_step(lambda step, x: step.score(divergence, x), signals))

    def pseudo_observations(self, divergence: Divergence, signals: Array) -> PseudoObservation:
        return self.each_step(
            lambda step, x: PseudoObservation.of(partial(step.score, divergence), x), signals
        )

    def newton_step(self, divergence: Divergence, signals: Array) -> tuple[Array, Array, Array]:
        pseudo = self.pseudo_observations(divergence, signals)
        slope = jax.vmap(PseudoObservation.slope)

        def report(key: Array, belief: Any, stage: Stage, found: Diagnostics) -> Array | None:
            has_signal = stage.layout.observations
            return OfSignal.of(stage).signal(proper(belief).mean) if has_signal else None

        smoother = AtMode(pseudo).loop_over(self.loop).replace(smoothing=True)
        target = self.loop.unpadded(smoother.sweep(report, nothing).steps)
        return target, slope(pseudo, signals), slope(pseudo, target)

    def mode(self, divergence: Divergence) -> Mode:
        score = partial(self.score, divergence)
        start = Mode.at_prior_mean(self._prior_mean(), score)
        return find_mode(start, partial(self.newton_step, divergence), score)

    def _prior_mean(self) -> Array:
        model, origin = self.loop.model, self.loop.model.origin()

        def step(carried: Array, row: Any) -> tuple[Array, Array]:
            stage = model.stage(*row)
            state = stage.transition(carried, jnp.zeros(stage.noise_size))
            return state[: stage.carried_size], OfSignal.of(stage).signal(state)

        start = origin.transition(jnp.zeros(0), jnp.zeros(origin.noise_size))[: origin.carried_size]
        return self.loop.unpadded(scan(step, start, self.inputs, model.length)[1])
