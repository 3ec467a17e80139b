"""The one time loop, forwards and backwards."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import Divergence
from gbfilter.engine.carry import Carry, Start
from gbfilter.engine.progress import pause_for
from gbfilter.noise.base import NoiseRule
from gbfilter.program.loop import scan
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.series import Series
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info, Scoring, Smoother, Solver
from gbfilter.solvers.beliefs import Belief

Report = Callable[[Array, Belief, Stage, Diagnostics], Any]
"""What to record of a belief, given a random key and the step's diagnostics."""

# Each use of randomness has its own stream, and each step its own key in it.
_INIT, _STEP, _TURN, _BACKWARD, _REPORT = range(5)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """All that determines a run."""

    key: Array
    model: StateSpaceModel
    solver: Solver
    divergence: Divergence
    noise: NoiseRule | None
    smoothing: bool = field(default=False, metadata={"static": True})
    progress: Any = None
    """The ticket of a run that goes in chunks."""
    series: Series | None = field(default=None, metadata={"static": True})
    """If set, the solver is to take each of the model's independent series on its own."""
    start: Start | None = None

    @property
    def first_step(self) -> int:
        """The number of steps in the earlier runs that this one continues."""
        return 0 if self.start is None else int(self.start.steps)

    def key_for(self, stream: int, time: Array | int = 0) -> Array:
        """The key of one stream at one step, which counts on from any earlier run."""
        time += 0 if self.start is None else self.start.steps
        return jax.random.fold_in(jax.random.fold_in(self.key, stream), time)


class Sweep(NamedTuple):
    """The records of a whole run."""

    steps: Any
    """The report at each step."""
    static: Any
    """The report of the static sites."""
    extras: Any
    diagnostics: Diagnostics
    log_likelihood: Array
    end: Carry


class _Forward(NamedTuple):
    end: Carry
    origin_link: Any
    log_likelihood: Array
    records: Any


def forward(job: Job, record: Callable[[Array, Info, Stage, Any], Any]) -> _Forward:
    """Filter, keeping only what `record(time, info, stage, known)` returns at each step."""
    model, solver = job.model, job.solver

    def body(loop: Any, rows: Any) -> tuple[Any, Any]:
        time, (known, state, memory), total = loop
        stage = model.stage(time, known, rows)
        key = job.key_for(_STEP, time)
        state, info = solver.step(
            key, state, stage, Scoring(job.divergence, job.noise, memory), job.smoothing
        )
        if model.structure.offsets:
            info.diagnostics["log_predictive"] += stage.log_offset()
        total += info.diagnostics["log_predictive"]
        loop = (time + 1, Carry(model.advance(stage), state, info.memory), total)
        return loop, record(time, info, stage, known)

    state, link = solver.init(job.key_for(_INIT), model.origin(), job.smoothing)
    memory = None if job.noise is None else solver.remember(job.noise, model.first_stage())
    carry = Carry(model.start(), state, memory)
    if job.start is not None:
        carry = carry.filled(model.structure, job.start.arrays)
    first = (jnp.zeros((), int), carry, jnp.zeros(()))
    (_, end, total), records = scan(
        body, first, model.series(), model.length, pause=pause_for(job.progress)
    )
    return _Forward(end, link, total, records)


def sweep(
    job: Job, report: Report, extras: Callable[[Info, Stage], Any], num_paths: int | None = None
) -> Sweep:
    """Report each step's belief, filtered or smoothed, and record `extras` on the way forwards."""
    model, solver = job.model, job.solver

    def record(time: Array, info: Info, stage: Stage, known: Any) -> Any:
        if job.smoothing:
            kept = (time, known, info.link)
        else:
            kept = report(job.key_for(_REPORT, time), info.filtered, stage, info.diagnostics)
        return kept, extras(info, stage), info.diagnostics

    def body(message: Any, row: Any) -> tuple[Any, Any]:
        assert isinstance(solver, Smoother)
        (time, known, link), rows, found = row
        stage, key = model.stage(time, known, rows), job.key_for(_BACKWARD, time)
        message, belief, diagnostics = solver.backward(key, message, link, stage)
        return message, (report(job.key_for(_REPORT, time), belief, stage, found), diagnostics)

    run = forward(job, record)
    steps, recorded, diagnostics = run.records
    last_key = job.key_for(_REPORT, model.length)
    if job.smoothing:
        assert isinstance(solver, Smoother)
        message = solver.turn(job.key_for(_TURN), run.end.belief, num_paths)
        message, (steps, more) = scan(
            body,
            message,
            (steps, model.series(), diagnostics),
            model.length,
            True,
            pause_for(job.progress),
        )
        _, origin, _ = solver.backward(
            job.key_for(_BACKWARD, model.length), message, run.origin_link, model.origin()
        )
        static, diagnostics = report(last_key, origin, model.origin(), {}), diagnostics | more
    else:
        static = report(last_key, solver.carried(run.end.belief), model.final(), {})
    return Sweep(steps, static, recorded, diagnostics, run.log_likelihood, run.end)
