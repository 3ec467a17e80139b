"""Go on from a state with a later piece of the data."""

import time
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data.arguments import Arguments
from gbfilter.engine.checks.inputs import check_inputs
from gbfilter.engine.loop import outputs
from gbfilter.engine.loop.carry import Start
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.outputs import Summary
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.running.job_reuse import relied_on
from gbfilter.engine.running.one_series import execute, is_short
from gbfilter.engine.state import Description, State
from gbfilter.engine.streaming.first_gap import with_fed_back_in_belief
from gbfilter.errors import DataError, ModelError
from gbfilter.program.reading import read
from gbfilter.program.splitting.resumability import check_resumable
from gbfilter.runtime.packed_results import Packed
from gbfilter.runtime.precision import working_precision

_MOST_SHAPES = 16
_PROBE_ROWS = 17


@dataclass(frozen=True)
class _Piece:
    """A job with its code, for any piece of its shape. Reading a program costs far more."""

    setup: Setup
    job: Job
    slots: dict[int, int]
    """Which argument fills each of the model's inputs."""
    pinned: dict[int, np.ndarray]
    """The arguments whose values the solver was fitted to."""
    summary: Packed

    def fits(self, setup: Setup, leaves: list[Any]) -> bool:
        """Whether it serves these arguments, which have the right shapes."""
        if not all(np.array_equal(leaves[k], x, equal_nan=True) for k, x in self.pinned.items()):
            return False
        structure = self.job.model.structure
        complete = structure.fed_back and not structure.gaps
        return setup is self.setup and not (
            complete and any(np.isnan(leaves[i]).any() for i in self.slots.values())
        )

    def job_for(self, state: State, leaves: list[Any]) -> Job:
        """The job on these arguments."""
        model, slots = self.job.model, self.slots
        inputs = tuple(leaves[slots[i]] if i in slots else x for i, x in enumerate(model.inputs))
        return replace(
            self.job, model=replace(model, inputs=inputs), start=Start(state.steps, state._arrays)
        )


def resume_from(setup: Setup, state: State, arguments: Arguments) -> tuple[Job, Summary, float]:
    """The job of a piece, its summary, and the seconds that it took."""
    if not isinstance(state, State):
        raise TypeError(
            "`resume` takes a state and then the model's arguments, as in "
            f"`flt.resume(result.state, y_new)`; got {type(state).__name__}."
        )
    leaves, tree = jax.tree.flatten((arguments.args, arguments.kwargs))
    concrete = not inside_transformation()
    shape = _shape_of(tree, leaves, state) if concrete else None
    if concrete and any(
        np.isnan(x).any() for name, x in state._arrays.items() if name.startswith("belief")
    ):
        raise DataError(
            "The state is not finite, since its run broke down. Resume from an earlier one."
        )
    piece = state._pieces.get(shape)
    if piece is None or not piece.fits(setup, leaves):
        job = _job(setup, state, arguments, leaves)
        slots = {
            i: k
            for i, x in enumerate(job.model.inputs)
            for k, leaf in enumerate(leaves)
            if x is leaf and _is_data(leaf)
        }
        all_traced = 0 < sum(map(_is_data, leaves)) == len(slots) == len({*slots.values()})
        widening = job.model.structure.gaps != state._description.gaps
        if shape is None or widening or not (all_traced and is_short(job)) or setup.progress_bar:
            return job, *execute(outputs.summary, job, setup.progress_bar)
        if len(state._pieces) >= _MOST_SHAPES:
            state._pieces.clear()
        pinned = {slots[i]: np.array(leaves[slots[i]]) for i in relied_on(job, slots)}
        piece = _Piece(setup, job, slots, pinned, Packed(outputs.summary, job))
        state._pieces[shape] = piece
    job, began = piece.job_for(state, leaves), time.perf_counter()
    summary = piece.summary(job)
    end = {name: x.copy() for name, x in summary.end.items()}  # a view would hold the whole result
    return job, summary._replace(end=end), time.perf_counter() - began


def _job(setup: Setup, state: State, arguments: Arguments, leaves: list[Any]) -> Job:
    with working_precision():
        job = setup.job(state._key, arguments, after=state, screened=False)
    ours, theirs, arrays = Description.of(job), state._description, state._arrays
    if ours.gaps and not theirs.gaps and ours.sites == theirs.sites:
        arrays, theirs = with_fed_back_in_belief(arrays, job), theirs._replace(solver=ours.solver)
    for part in ("sites", "solver", "noise"):
        if getattr(ours, part) != getattr(theirs, part):
            raise ModelError(
                f"The state is not this filter's: it has the {part} {getattr(theirs, part)}, and "
                f"this filter {getattr(ours, part)}. Resume with the model and the settings that "
                "made it; `params` and `keep` may change, and the divergence if the solver stays."
            )
    check_resumable(job.model, leaves)
    job = replace(job, start=Start(state.steps, arrays))
    if not inside_transformation():
        if job.model.length == 1:
            _check_longer_piece(setup, arguments)
        check_inputs(job)
    return job


def _check_longer_piece(setup: Setup, arguments: Arguments) -> None:
    """One row hides a time index of the program's own, so try the program on more."""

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


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray | float)


def _shape_of(tree: Any, leaves: list[Any], state: State) -> Any:
    """Equal for calls that differ in their data alone; None if that cannot be told."""
    if not all(_is_data(x) or isinstance(x, int | str | np.generic) for x in leaves):
        return None
    types = [
        (x.shape, x.dtype) if isinstance(x, np.ndarray) else float if _is_data(x) else (type(x), x)
        for x in leaves
    ]
    return tree, state._description, *types
