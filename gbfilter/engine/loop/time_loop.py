"""The one time loop, forwards and backwards."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gbfilter.engine.loop import steady_state
from gbfilter.engine.loop.carry import Carry, Progress
from gbfilter.engine.loop.first_readings import stages
from gbfilter.engine.loop.job import Job
from gbfilter.errors import ModelError
from gbfilter.program.stage import Stage
from gbfilter.runtime.fast_loops import scan
from gbfilter.runtime.progress import pause_for
from gbfilter.solvers.base import TEMPERED_EVIDENCE, Diagnostics, Info, Scoring
from gbfilter.solvers.beliefs import Belief
from gbfilter.solvers.feedback import step_with_doubt

Report = Callable[[Array, Belief, Stage, Diagnostics], Any]
"""What to record of a belief, given a random key and the step's diagnostics."""

# Each use of randomness has its own stream, and each step its own key in it.
INIT, STEP, TURN, BACKWARD, REPORT = range(5)


class Sweep(NamedTuple):
    """The records of a whole run."""

    steps: Any
    """The report at each step."""
    static: Any
    """The report of the static sites."""
    extras: Any
    diagnostics: Diagnostics
    end: Progress


class _Forward(NamedTuple):
    end: Progress
    origin_link: Any
    records: Any


def forward(
    job: Job,
    record: Callable[[Array, Info, Stage, Any], Any],
    after: Callable[[Array, Carry], Any] | None = None,
) -> _Forward:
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
    first = Progress(jnp.zeros((), int), carry, jnp.zeros(()), jnp.zeros(()))
    pause = pause_for(job.progress)
    long = model.length >= steady_state.SHORTEST and not job.batched and after is None
    settles = long and job.ignores_values and steady_state.can_settle(body, first, model)
    if settles or (long and steady_state.is_diffuse(first)):
        end, records = steady_state.in_blocks(body, first, model, pause, settles)
    else:
        loop = partial(scan, pause=pause, recompute=solver.keeps_hypotheses, steps=job.steps)
        end, records = loop(body, first, model.series(), model.length)
    return _Forward(end, link, records)


def one_sweep(
    job: Job,
    report: Report,
    extras: Callable[[Info, Stage], Any],
    num_paths: int | None = None,
    more_diagnostics: Diagnostics | None = None,
) -> Sweep:
    """Report each step's belief, filtered or smoothed, and record `extras` on the way forwards."""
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
        message = solver.turn(job.key_for(TURN), run.end.carry.belief, num_paths)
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
    else:
        static = report(last_key, solver.carried(run.end.carry.belief), model.final(), {})
    return Sweep(steps, static, recorded, diagnostics, run.end)
