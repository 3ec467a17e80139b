"""Give a model more steps than its data has, so that series of many lengths share compiled code.

The program is not run again on longer data, which could change what it means. Whatever it computes
from a whole series, such as `y[0]` or `y.mean()`, is computed here from the true one and becomes an
input. Only the arrays of which each step reads its own row get more rows, which repeat their last,
and the time loop stops before it reaches those.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.graph.flat import Graph, Var
from gbfilter.graph.on_host import evaluate_on_host
from gbfilter.graph.rowwise import with_size
from gbfilter.program.analysis.rounding import guard_spreads
from gbfilter.program.analysis.step_counters import literal, row_reads, with_local_reads
from gbfilter.program.analysis.structure import Structure, interned, structure_of
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Loop, Recording

# Longer series stop updating a covariance that has converged, in a loop that takes no padding.
_LENGTHS = (128, 512, 1999)


class _Series(NamedTuple):
    """An array with a row for each step, and the axis of those rows."""

    var: Var
    axis: int


class _Plan(NamedTuple):
    """A padded structure, whose inputs are the values in `whole` and then the padded `series`."""

    structure: Structure
    source: Graph
    """The graph that computes those inputs from the true data."""
    whole: list[Var]
    series: list[_Series]


def padded_if_short(model: StateSpaceModel) -> StateSpaceModel:
    """The model at the next of a few lengths; or else itself, as under a JAX transformation."""
    length = next((n for n in _LENGTHS if n >= model.length), None)
    return (length and not inside_transformation() and padded(model, length)) or model


def padded(
    model: StateSpaceModel, length: int, changing: frozenset[int] = frozenset()
) -> StateSpaceModel | None:
    """A model of this `length` whose first steps are those of `model`, if one can be made.

    The inputs at the `changing` positions may be given other values afterwards, so nothing is
    computed from them here. Those that are used are among the new inputs, as the same objects.
    """
    if (plan := _plan(model.structure, length, changing)) is None:
        return None
    graph = plan.source
    given = dict(zip(graph.inputs, model.inputs, strict=True))
    values = evaluate_on_host(graph, given, plan.whole + [var for var, _ in plan.series])
    for position, (_, axis) in enumerate(plan.series, len(plan.whole)):
        values[position] = np.asarray(values[position]).take(np.arange(length), axis, mode="clip")
    return StateSpaceModel(tuple(values), plan.structure, model.keep)


@lru_cache(maxsize=256)
def _plan(structure: Structure, length: int, changing: frozenset[int]) -> _Plan | None:
    if structure.resumed:  # it tells its own rows from fixed tables by their length
        return None
    if structure.clamped_reads:  # they are found by the array that they share with the data
        return None
    old, loop = structure.traced, structure.recording.loop
    reads = _row_reads(old, loop)
    series = sorted({*reads.values(), *(_Series(row.series, 0) for row in loop.rows)})
    graph, longer = _with_longer(with_local_reads(old, loop), series, reads, length)
    recording = _padded_recording(structure, longer, length)

    source = guard_spreads(old, structure.recording)
    outputs, behind = jax.tree.leaves(recording), old.ancestors(var for var, _ in series)
    unknown = old.descendants(op.outputs[0] for op in old.ops if op.name == "placeholder")
    unknown |= old.descendants(old.inputs[position] for position in changing)
    long = [var for var in behind if max(old.types[var].shape, default=0) >= loop.length]
    from_series = old.descendants([*long, *_bounds_on_time(old, loop)]) - unknown
    used = graph.ancestors(outputs, stop=from_series)
    whole = sorted(used & from_series.union(old.inputs))
    if not unknown.isdisjoint(behind):
        return None
    if not all(isinstance(old.types[var].dtype, np.dtype) for var, _ in series):  # random keys
        return None

    ops = graph.ops_for(outputs, from_series)
    live = used.union(longer.values(), *(op.outputs for op in ops))
    types = tuple(like if var in live else None for var, like in enumerate(graph.types))
    graph = Graph(ops, types, (*whole, *longer.values()), tuple(outputs))
    structure = replace(structure_of(graph, recording), gaps=structure.gaps)
    return _Plan(interned(structure), source, whole, series)


def _bounds_on_time(graph: Graph, loop: Loop) -> list[Var]:
    """The literals that the time is compared with, such as the step at which a forecast begins."""
    compared = [op.inputs for op in graph.ops if op.name in ("lt", "le", "gt", "ge")]
    pairs = [pair for pair in compared if loop.time in pair]
    return [var for pair in pairs for var in pair if literal(graph, var) is not None]


def _row_reads(graph: Graph, loop: Loop) -> dict[Var, _Series]:
    """For the result of each operation that takes this step's row, the series that it reads."""
    reads = {op.outputs[0]: _Series(op.inputs[0], axis) for op, _, axis in row_reads(graph, loop)}
    scanned = {(row.series, loop.time) for row in loop.rows}
    return reads | {
        op.outputs[0]: _Series(op.inputs[0], 0)
        for op in graph.ops
        if op.name == "dynamic_slice"
        and op.inputs[:2] in scanned
        and op.params["slice_sizes"][0] == 1
    }


def _with_longer(
    graph: Graph, series: list[_Series], reads: dict[Var, _Series], length: int
) -> tuple[Graph, dict[_Series, Var]]:
    """The graph with a new, longer value for each series, from which the `reads` take rows."""
    longer = {each: var for var, each in enumerate(series, len(graph.types))}
    types = [
        jax.core.ShapedArray(with_size(like.shape, axis, length), like.dtype)
        for like, axis in ((graph.types[var], axis) for var, axis in series)
    ]
    ops = [
        replace(op, inputs=(longer[reads[op.outputs[0]]], *op.inputs[1:]))
        if op.outputs and op.outputs[0] in reads
        else op
        for op in graph.ops
    ]
    return replace(graph, ops=tuple(ops), types=(*graph.types, *types)), longer


def _padded_recording(structure: Structure, longer: dict[_Series, Var], length: int) -> Recording:
    """The recording without what the program does after the loop, or what only labels a result."""
    recording, loop = structure.recording, structure.recording.loop
    rows = tuple(row._replace(series=longer[_Series(row.series, 0)]) for row in loop.rows)
    return Recording(
        tuple(site for site in recording.sites if site.name not in structure.unreported),
        (replace(loop, rows=rows, length=length, last=(), outputs=()),),
        recording.incomplete,
        masked_draws=recording.masked_draws,
    )
