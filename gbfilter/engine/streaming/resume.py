"""Resume a run from its state, with the rows of data that follow."""

import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data.arguments import Arguments
from gbfilter.engine.checks.inputs import check_inputs
from gbfilter.engine.loop.carry import Start
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import outputs
from gbfilter.engine.passes.outputs import Summary
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.running.job_reuse import alike, relied_on
from gbfilter.engine.running.one_series import run_summary
from gbfilter.engine.running.padded_jobs import is_short
from gbfilter.engine.state import Description, State
from gbfilter.engine.streaming.first_gap import with_fed_back_in_belief
from gbfilter.errors import DataError, ModelError
from gbfilter.program.reading import read
from gbfilter.program.recording.params import Supports, check_supports
from gbfilter.program.snapshots import snapshot
from gbfilter.program.splitting.long_format import extendable
from gbfilter.program.splitting.resumability import check_resumable
from gbfilter.program.traces import traced_supports
from gbfilter.runtime.packed_results import Packed
from gbfilter.runtime.precision import working_precision

_MOST_SHAPES = 16
_PROBE_ROWS = 17


@dataclass(frozen=True)
class _CompiledCall:
    """A job with its compiled code, which serves later arguments and parameters of the same shapes.

    Reading the program again would cost far more than filtering a few rows.
    """

    setup: Setup
    program: Any
    """The `snapshot` of the program."""
    job: Job
    slots: dict[int, int]
    """Which argument or parameter fills each of the model's inputs."""
    pinned: dict[int, np.ndarray]
    """The arguments whose values the solver was fitted to."""
    settings: Any
    """The constants in the code. A user's own solver or rule may be changed in mid-stream."""
    supports: Supports
    summary: Packed

    def fits(self, setup: Setup, leaves: list[Any]) -> bool:
        """Whether it can run these arguments, whose shapes are known to match."""
        if not all(np.array_equal(leaves[k], x, equal_nan=True) for k, x in self.pinned.items()):
            return False
        if self.settings != _settings(self.job):
            return False
        structure = self.job.model.structure
        complete = structure.fed_back and not structure.gaps
        if complete and any(np.isnan(leaves[i]).any() for i in self.slots.values()):
            return False
        if snapshot(setup.program) != self.program:
            return False
        return setup is self.setup or (
            self.program is not None
            and not (setup.labels.axes or self.setup.labels.axes)
            and _same_choices(setup, self.setup)
        )

    def job_for(self, state: State, leaves: list[Any]) -> Job:
        """The job on these arguments."""
        model, slots = self.job.model, self.slots
        inputs = tuple(leaves[slots[i]] if i in slots else x for i, x in enumerate(model.inputs))
        return replace(
            self.job, model=replace(model, inputs=inputs), start=Start(state.steps, state._arrays)
        )


def resume_from(setup: Setup, state: State, arguments: Arguments) -> tuple[Job, Summary, float]:
    """The job for the new rows, its summary, and the seconds that it took."""
    leaves, tree = jax.tree.flatten((arguments.args, arguments.kwargs, dict(setup.params)))
    signature = None if inside_transformation() else _signature(tree, leaves, state)
    call = state._compiled_calls.get(signature)
    if call is None or not call.fits(setup, leaves):
        job = _job(setup, state, arguments)
        call = signature and _compiled_call(setup, state, job, leaves, traced_supports(arguments))
        if call is None:
            return job, *run_summary(job, setup.progress_bar)
        if len(state._compiled_calls) >= _MOST_SHAPES:
            state._compiled_calls.clear()
        state._compiled_calls[signature] = call
    elif setup is not call.setup:
        check_supports(call.supports, setup.params)
    job, began = call.job_for(state, leaves), time.perf_counter()
    summary = call.summary(job)
    end = {name: x.copy() for name, x in summary.end.items()}  # a view would hold the whole result
    return job, summary._replace(end=end), time.perf_counter() - began


def check_state(state: State) -> None:
    """Raise unless a run can resume from this."""
    if not isinstance(state, State):
        raise TypeError(
            "`resume` takes a state and then the model's arguments, as in "
            f"`flt.resume(result.state, y_new)`; got {type(state).__name__}."
        )
    belief = (x for name, x in state._arrays.items() if name.startswith("belief"))
    if not inside_transformation() and any(np.isnan(x).any() for x in belief):
        raise DataError(
            "The state is not finite, since its run broke down. Resume from an earlier one."
        )


def _compiled_call(
    setup: Setup, state: State, job: Job, leaves: list[Any], supports: Supports
) -> _CompiledCall | None:
    """The job in a form that later calls can reuse; None if it is long, or fits only this data."""
    slots = {
        i: k
        for i, x in enumerate(job.model.inputs)
        for k, leaf in enumerate(leaves)
        if x is leaf and _is_data(leaf)
    }
    all_traced = 0 < sum(map(_is_data, leaves)) == len(slots) == len({*slots.values()})
    first_gap = job.model.structure.gaps != state._description.gaps
    if first_gap or not (all_traced and is_short(job)) or setup.progress_bar:
        return None
    pinned = {slots[i]: np.array(leaves[slots[i]]) for i in relied_on(job, slots)}
    program, summary = snapshot(setup.program), Packed(outputs.summary, job)
    return _CompiledCall(setup, program, job, slots, pinned, _settings(job), supports, summary)


def _job(setup: Setup, state: State, arguments: Arguments) -> Job:
    with working_precision():
        job = setup.job(state._key, arguments, after=state, screened=False)
    extendable(job.model, "resume")
    ours, theirs = Description.of(job).comparable(), state._description.comparable()
    arrays = state._arrays
    if ours.gaps and not theirs.gaps and ours.sites == theirs.sites:
        arrays, theirs = with_fed_back_in_belief(arrays, job), theirs._replace(solver=ours.solver)
    for part in ("sites", "solver", "noise"):
        if getattr(ours, part) != getattr(theirs, part):
            raise ModelError(
                f"The state is not this filter's: it has the {part} {getattr(theirs, part)}, and "
                f"this filter {getattr(ours, part)}. Resume with the model and the settings that "
                "made it; `params` and `keep` may change, and the divergence if the solver stays."
            )
    leaves = jax.tree.leaves((arguments.args, arguments.kwargs))
    check_resumable(job.model, [*leaves, *(given.values for given in arguments.labelled)])
    job = replace(job, start=Start(state.steps, arrays))
    if not inside_transformation():
        if job.model.length == 1:
            _check_on_more_rows(setup, arguments)
        check_inputs(job)
    return job


def _check_on_more_rows(setup: Setup, arguments: Arguments) -> None:
    """Check that the program can be resumed. A time index of its own shows only on several rows."""

    def stretched(x: Any) -> Any:
        if not (isinstance(x, np.ndarray) and x.shape[:1] == (1,)):
            return x
        rows = np.repeat(x, _PROBE_ROWS, 0)
        return np.random.default_rng(0).random(rows.shape) if x.dtype.kind == "f" else rows

    args, kwargs = call = jax.tree.map(stretched, (arguments.args, arguments.kwargs))
    with working_precision():
        try:
            model = read(setup.program, Arguments(args, kwargs, (), call), setup.params)
        except (TypeError, ValueError, LookupError, AttributeError):
            return  # some argument of length 1 is no series
    if model.length == _PROBE_ROWS:
        check_resumable(model, jax.tree.leaves(call))


def _settings(job: Job) -> Any:
    return jax.tree.structure((job.solver, job.divergence, job.noise))


def _same_choices(one: Setup, other: Setup) -> bool:
    """Whether two filters are alike but for their programs and their parameters."""
    choices = [(x.solver, x.scoring, x.keep, x.progress_bar) for x in (one, other)]
    return alike(*choices)


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | float)


def _signature(tree: Any, leaves: list[Any], state: State) -> Any:
    """Equal for calls that differ in their data alone; None if that cannot be told."""
    if not all(_is_data(x) or isinstance(x, int | str | np.generic) for x in leaves):
        return None
    types = [
        (x.shape, x.dtype) if isinstance(x, np.ndarray) else float if _is_data(x) else (type(x), x)
        for x in leaves
    ]
    return tree, state._description, *types
