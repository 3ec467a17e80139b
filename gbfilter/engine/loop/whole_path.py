"""Find the mode of the whole path by Newton's method, each step of which is a Kalman smoother."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.divergences import KL, Beta, Divergence
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.time_loop import forward, one_sweep
from gbfilter.program.stage import Stage
from gbfilter.runtime.fast_loops import scan
from gbfilter.solvers.base import Diagnostics, weight_diagnostics
from gbfilter.solvers.laplace.density import OfSignal
from gbfilter.solvers.laplace.newton import Mode, find_mode
from gbfilter.solvers.laplace.pseudo_observations import PseudoObservation
from gbfilter.solvers.laplace.solver import AtMode, mean_of


def at_mode(job: Job) -> tuple[Job, Diagnostics]:
    """The job on the pseudo-observations at the mode, and the search's diagnostics over time."""
    fixed, path = _Path(lax.stop_gradient(job)), _Path(job)
    divergence = fixed.job.divergence
    # A robust score is flat far from the data, so its search starts from Bayes' mode.
    mode = fixed.mode(KL() if isinstance(divergence, Beta) else divergence)
    if isinstance(divergence, Beta):
        score = partial(fixed.score, divergence)
        mode = find_mode(mode.under(score), partial(fixed.newton_step, divergence), score)
    # At the mode a Newton step moves nothing, and has the mode's own derivative.
    signals = path.newton_step(job.divergence, mode.signal)[0]
    pseudo, converged = path.pseudo_observations(job.divergence, signals), mode.converged
    if any(site.flat for site in job.model.structure.free):  # only then may there be no mode
        earlier = fixed.pseudo_observations(divergence, mode.signal)
        converged &= jnp.all(jax.vmap(PseudoObservation.keeps_curvature_of)(pseudo, earlier))

    def found(density: OfSignal, signal: Array) -> Diagnostics:
        weight = weight_diagnostics(density.weight(job.divergence, signal), density.observed)
        return weight | {"converged": converged, "iterations": mode.iterations}

    return _on(job, pseudo), path.each_step(found, signals)


def log_evidence(job: Job) -> Array:
    """The Laplace approximation to the log of the integral over the path."""
    gaussian, found = at_mode(replace(job, smoothing=False))
    total = forward(gaussian, lambda *_: None).end.log_likelihood
    return jnp.where(found["converged"][0], total, jnp.nan)


def _on(job: Job, pseudo: PseudoObservation) -> Job:
    return replace(job, solver=AtMode(pseudo), divergence=KL(), progress=None)


@dataclass(frozen=True, eq=False)
class _Path:
    """Functions of the signals at all steps."""

    job: Job

    def each_step(self, fn: Callable[[OfSignal, Array], Any], signals: Array) -> Any:
        """`fn` of each step and its signal, for all steps at once."""
        model = self.job.model

        def one(time: Array, known: Any, rows: Any, signal: Array) -> Any:
            return fn(OfSignal.of(model.stage(time, known, rows)), signal)

        return jax.vmap(one)(jnp.arange(model.length), self._known, model.series(), signals)

    def score(self, divergence: Divergence, signals: Array) -> Array:
        return jnp.sum(self.each_step(lambda step, x: step.score(divergence, x), signals))

    def pseudo_observations(self, divergence: Divergence, signals: Array) -> PseudoObservation:
        return self.each_step(
            lambda step, x: PseudoObservation.of(partial(step.score, divergence), x), signals
        )

    def newton_step(self, divergence: Divergence, signals: Array) -> tuple[Array, Array, Array]:
        pseudo, slope = (
            self.pseudo_observations(divergence, signals),
            jax.vmap(PseudoObservation.slope),
        )

        def report(key: Array, belief: Any, stage: Stage, found: Diagnostics) -> Array | None:
            return OfSignal.of(stage).signal(mean_of(belief)) if stage.layout.observations else None

        target = one_sweep(
            replace(_on(self.job, pseudo), smoothing=True), report, lambda *_: None
        ).steps
        return target, slope(pseudo, signals), slope(pseudo, target)

    def mode(self, divergence: Divergence) -> Mode:
        score = partial(self.score, divergence)
        start = Mode.at_prior_mean(self._prior_mean(), score)
        return find_mode(start, partial(self.newton_step, divergence), score)

    def _prior_mean(self) -> Array:
        model, origin = self.job.model, self.job.model.origin()

        def step(carried: Array, row: Any) -> tuple[Array, Array]:
            stage = model.stage(*row)
            state = stage.transition(carried, jnp.zeros(stage.noise_size))
            return state[: stage.carried_size], OfSignal.of(stage).signal(state)

        start = origin.transition(jnp.zeros(0), jnp.zeros(origin.noise_size))[: origin.carried_size]
        rows = jnp.arange(model.length), self._known, model.series()
        return scan(step, start, rows, model.length)[1]

    @cached_property
    def _known(self) -> list[Any]:
        """The known carry before each step."""
        model = self.job.model

        def step(known: Any, row: Any) -> tuple[Any, Any]:
            return model.advance(model.stage(row[0], known, row[1])), known

        if not model.structure.known_carry:
            return []
        rows = jnp.arange(model.length), model.series()
        return scan(step, model.start(), rows, model.length)[1]
