"""The one time loop, forwards and backwards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import Divergence
from gbfilter.engine.loop import steady_state
from gbfilter.engine.loop.carry import Carry, Progress
from gbfilter.engine.loop.first_readings import stages
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.readings import smoothed_errors
from gbfilter.errors import ModelError
from gbfilter.noise.base import Hindsight
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.runtime.fast_loops import iterate, scan
from gbfilter.runtime.progress import pause_for
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.feedback import step_with_doubt
from gbfilter.solvers.fit_scores import TEMPERED_EVIDENCE
from gbfilter.solvers.time_loop import (
    BACKWARD,
    INIT,
    LAST,
    REPORT,
    STEP,
    Diagnostics,
    Filtered,
    Report,
    Sweep,
    nothing,
    with_filtered_extras,
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JobLoop:
    """A job of one series, as the `TimeLoop` that its solver is given."""

    job: Job

    @property
    def model(self) -> StateSpaceModel:
        return self.job.model

    @property
    def divergence(self) -> Divergence:
        return self.job.divergence

    @property
    def steps(self) -> Array | None:
        return self.job.steps

    def key_for(self, stream: int, time: Array | int = 0) -> Array:
        return self.job.key_for(stream, time)

    def replace(self, **changes: Any) -> "JobLoop":
        return JobLoop(replace(self.job, **changes))

    def unpadded(self, rows: Any, fill: Any = 0) -> Any:
        if self.steps is None:
            return rows
        taken = jnp.arange(self.model.length) < self.steps
        return jax.tree.map(lambda x: jnp.where(taken, x.T, jnp.asarray(fill, x.dtype)).T, rows)

    def forward(self, record: Callable[[Array, Info, Stage, Any], Any]) -> Filtered:
        return forward(self.job, record)

    def sweep(self, *args: Any, **kwargs: Any) -> Sweep:
        return _one_sweep(self.job, *args, **kwargs)


def sweep(
    job: Job, report: Report, extras: Callable[[Info, Stage], Any], num_paths: int | None = None
) -> Sweep:
    """Report each step's belief, filtered or smoothed, and record `extras` on the way forwards."""
    if not job.smoothing or job.start is not None:
        return _one_sweep(job, report, extras, num_paths)
    if job.noise is not None and not job.solver.samples_noise:
        hindsight = job.noise.in_hindsight(job.model.length, job.model.first_stage())
        if hindsight is not None:
            smoothed = partial(_in_hindsight, replace(job, noise=hindsight), report, num_paths)
            return with_filtered_extras(JobLoop(job), extras, smoothed)
    return job.solver.smooth(JobLoop(job), report, extras, num_paths)


def _in_hindsight(job: Job, report: Report, num_paths: int | None, online: Diagnostics) -> Sweep:
    """Smooth under a noise rule that is revised from the smoothed errors until it settles."""

    def one_pass(rule: Hindsight) -> tuple[Hindsight, Array]:
        again = replace(job, noise=rule, progress=None)
        return rule.revised(*_one_sweep(again, smoothed_errors, nothing).steps)

    assert isinstance(job.noise, Hindsight)
    rule = iterate(one_pass, job.noise, job.noise.most_passes)[0]
    learned = rule.diagnostics()
    final = _one_sweep(replace(job, noise=rule), report, nothing, num_paths, learned)
    weights = {name: x for name, x in final.diagnostics.items() if name.endswith("weight")}
    return final._replace(diagnostics=online | learned | weights)


def forward(
    job: Job,
    record: Callable[[Array, Info, Stage, Any], Any],
    after: Callable[[Array, Carry], Any] | None = None,
) -> Filtered:
    """Filter, keeping only what `record(time, info, stage, known)` returns at each step.

    With `after`, each record is paired with what that makes of the time and the new carry.
    """
    model, solver, stage_at = job.model, job.solver, stages(job)

    def body(progress: Progress, rows: Any, complete: bool = job.complete) -> tuple[Progress, Any]:
        time, (known, state, memory), total, checksum = progress
        stage = replace(stage_at(time, known, rows), complete=complete)
        key = job.key_for(STEP, time)
        state, info = step_with_doubt(
            solver,
            key,
            job.sharded(state),
            stage,
            Scoring(job.divergence, job.noise, memory),
            job.smoothing,
        )
        if "log_predictive" not in info.diagnostics:
            raise ModelError(
                f'{type(solver).__name__}.step must put "log_predictive", the log density of the '
                "observation given the past, in the diagnostics of its `Info`."
            )
        if model.structure.offsets:
            info.diagnostics["log_predictive"] += stage.log_offset()
        total += info.diagnostics["log_predictive"]
        readings = jnp.where(stage.observed, 2 * jnp.abs(stage.data) + stage.data, 0.0)
        checksum += jnp.sum(readings) * ((time & 1023) + 1)
        carry = Carry(model.advance(stage), state, info.memory)
        kept = record(time, info, stage, known)
        kept = kept if after is None else (kept, after(time, carry))
        return Progress(time + 1, carry, total, checksum), kept

    state, link = solver.init(job.key_for(INIT), model.origin(), job.smoothing)
    memory = None if job.noise is None else solver.remember(job.noise, model.first_stage())
    carry = Carry(model.start(), state, memory)
    if job.start is not None:
        carry = carry.filled(model.structure, job.start.arrays)
    first = Progress(
        jnp.asarray(0 if job.skipped is None else job.skipped, int),
        carry,
        jnp.zeros(()),
        jnp.zeros(()),
    )
    pause = pause_for(job.progress)
    long = (
        model.length >= steady_state.SHORTEST
        and not job.batched
        and after is None
        and job.steps is None
    )
    settles = long and job.ignores_values and steady_state.can_settle(body, first, model)
    if settles or (long and steady_state.is_diffuse(first)):
        end, records = steady_state.in_blocks(body, first, model, pause, settles)
    else:
        loop = partial(scan, pause=pause, recompute=not solver.gaussian, steps=job.steps)
        end, records = loop(body, first, model.series(), model.length, skipped=job.skipped)
    return Filtered(end, link, records)


def _one_sweep(
    job: Job,
    report: Report,
    extras: Callable[[Info, Stage], Any],
    num_paths: int | None = None,
    more_diagnostics: Diagnostics | None = None,
) -> Sweep:
    model, solver = job.model, job.solver

    def record(time: Array, info: Info, stage: Stage, known: Any) -> Any:
        info.diagnostics.pop(TEMPERED_EVIDENCE, None)  # only a fit needs it
        if job.smoothing:
            kept = (time, known, info.link)
        else:
            kept = report(job.key_for(REPORT, time), info.filtered, stage, info.diagnostics)
        return kept, extras(info, stage), info.diagnostics

    def body(message: Any, row: Any) -> tuple[Any, Any]:
        (time, known, link), rows, found = row
        stage, key = stage_at(time, known, rows), job.key_for(BACKWARD, time)
        message, belief, diagnostics = solver.backward(key, message, link, stage)
        return message, (report(job.key_for(REPORT, time), belief, stage, found), diagnostics)

    run = forward(job, record)
    steps, recorded, diagnostics = run.records
    diagnostics |= more_diagnostics or {}
    last_key = job.key_for(REPORT, run.end.time)
    if job.smoothing:
        stage_at = stages(job)
        message = solver.start_backward(job.key_for(LAST), run.end.carry.belief, num_paths)
        message, (steps, more) = scan(
            body,
            message,
            (steps, model.series(), diagnostics),
            model.length,
            reverse=True,
            pause=pause_for(job.progress),
            steps=job.steps,
        )
        _, origin, _ = solver.backward(
            job.key_for(BACKWARD, run.end.time), message, run.origin_link, model.origin()
        )
        static, diagnostics = report(last_key, origin, model.origin(), {}), diagnostics | more
    if not job.smoothing or job.start is not None:  # an earlier run has left the origin behind
        static = report(last_key, solver.carried(run.end.carry.belief), model.final(), {})
    return Sweep(steps, static, diagnostics, recorded, run.end)
