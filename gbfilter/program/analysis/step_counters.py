"""Find the reads `y[t]` whose index counts the steps.

On `resume` the counter goes on, while `y` holds only the new rows. These reads must start at 0.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gbfilter.graph.flat import Graph, Op, Var
from gbfilter.program.sites import Loop

_RESHAPES = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "copy")


class RowRead(NamedTuple):
    """An operation that takes this step's row from an array with one for each step."""

    op: Op
    counter: Var
    axis: int


def step_counters(graph: Graph, loop: Loop) -> set[Var]:
    """The counters in the carry that start at 0, and the rows of a scanned `arange`."""
    counters = {row.current for row in loop.rows if _made_by(graph, row.series, "iota")}
    for initial, before, after in loop.carry:
        step = _made_by(graph, after, "add")
        others = [var for var in step.inputs if var != before] if step else []
        if len(others) == 1 and (literal(graph, initial), literal(graph, others[0])) == (0, 1):
            counters.add(before)
    return counters


def row_reads(graph: Graph, loop: Loop) -> Iterator[RowRead]:
    """The reads by one of the `step_counters`."""
    counters = step_counters(graph, loop)
    for op in graph.ops:
        for index, axis in _indices(op):
            fits = graph.types[op.inputs[0]].shape[axis] == loop.length
            one_row = op.params["slice_sizes"][axis] == 1
            if fits and one_row and origin(graph, index, counters) in counters:
                yield RowRead(op, index, axis)


def with_local_reads(graph: Graph, loop: Loop) -> Graph:
    """A copy of the graph in which those reads count from the first of the new rows."""
    ops, types = list(graph.ops), list(graph.types)
    for op, index, _ in {read.op: read for read in row_reads(graph, loop)}.values():
        like, local = types[index], len(types)
        types.append(like)
        cast = Op("copy", (loop.time,), (local,), partial(_filled, like))
        inputs = tuple(local if var == index else var for var in op.inputs)
        position = ops.index(op)
        ops[position : position + 1] = [cast, replace(op, inputs=inputs)]
    return replace(graph, ops=tuple(ops), types=tuple(types))


def _filled(like: Any, value: Any) -> list[Any]:
    return [jnp.full(like.shape, value, like.dtype)]


def _indices(op: Op) -> list[tuple[Var, int]]:
    if op.name == "dynamic_slice":
        return [(var, axis) for axis, var in enumerate(op.inputs[1:])]
    if op.name == "gather" and len(axes := op.params["dimension_numbers"].start_index_map) == 1:
        return [(op.inputs[1], axes[0])]
    return []


def origin(graph: Graph, var: Var, stop: set[Var] | None = None) -> Var:
    """A value before any change of its type, and before JAX wrapped it as a negative index."""
    while var not in (stop or ()) and (op := graph.producers.get(var)):
        test = graph.producers.get(op.inputs[0]) if op.name == "select_n" else None
        compares = test is not None and test.name == "lt" and test.inputs[0] == op.inputs[1]
        if test and compares and literal(graph, test.inputs[1]) == 0:
            var = op.inputs[1]
        elif op.name in _RESHAPES:
            var = op.inputs[0]
        else:
            break
    return var


def _made_by(graph: Graph, var: Var, name: str) -> Op | None:
    op = graph.producers.get(origin(graph, var))
    return op if op and op.name == name else None


def literal(graph: Graph, var: Var) -> float | None:
    """The number that fills a value, if the program states it outright."""
    op = _made_by(graph, var, "literal")
    return float(op.params["value"]) if op and np.ndim(op.params["value"]) == 0 else None
