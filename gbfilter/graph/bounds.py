"""Make a read past the end of an array NaN.

JAX repeats the last row, so `y[t]` in a scan longer than `y` would count that observation again at
every step. As NaN it is a gap in an observation, and a reported fault in any other input.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from gbfilter.graph.flat import Graph, Op, Var


class Read(NamedTuple):
    """An index that changes from step to step, and the largest values that it may hold."""

    position: Var
    last: Any


def guard_reads(graph: Graph, varying: Iterable[Var], exempt: Collection[Var]) -> Graph:
    """Check the bounds of each read whose index depends on `varying`, except the `exempt` ones."""
    moving = graph.descendants(varying)
    safe = graph.ancestors(exempt, stop=set(range(len(graph.types))) - moving)
    pending: dict[Var, list[Read]] = {}  # integers cannot be NaN, so the guard waits for a float
    delayed: dict[Var, list[Read]] = {}
    ops = []
    for op in graph.ops:
        reads = [read for var in op.inputs for read in pending.get(var, [])]
        if op.outputs and op.outputs[0] not in safe:
            own = [read for read in _reads(graph, op) if read.position in moving]
            if own and (cases := _selected_cases(graph, op.outputs[0], moving)):
                for var in cases:
                    delayed.setdefault(var, []).extend(own)
            else:
                reads += own
        late = [read for var in op.outputs for read in delayed.get(var, [])]
        reads += late
        if reads and op.name != "placeholder" and len(op.outputs) == 1:
            if not graph.is_floating(op.outputs[0]):
                pending[op.outputs[0]] = reads
            elif late or op.name in ("dynamic_slice", "gather", "convert_element_type"):
                inputs = op.inputs + tuple(read.position for read in reads)
                last = min(np.max(read.last) for read in reads)
                params = {**op.params, "last": last, "unguarded": op}
                op = replace(op, inputs=inputs, apply=partial(_guarded, op, reads), params=params)
        ops.append(op)
    return replace(graph, ops=tuple(ops))


def unguarded(op: Op) -> Op:
    """An operation as it was before `guard_reads` added a bounds check to it."""
    return op.params.get("unguarded", op)


def may_read_past_end(graph: Graph, variables: Iterable[Var], length: int) -> bool:
    """Whether some values come from a guarded read of an array that is shorter than the scan."""
    ops = [graph.producers[var] for var in graph.ancestors(variables) if var in graph.producers]
    return any(op.params.get("last", length) < length - 1 for op in ops)


def _selected_cases(graph: Graph, read: Var, moving: Collection[Var]) -> set[Var]:
    """The cases of `where` that a read reaches, if it reaches nothing but through those.

    Guarding these in its place keeps NaN out of the gradient of `where(t < len(y), a * y[t], 0)`.
    """
    reached, cases = {read}, set()
    for op in graph.ops:
        if reached.isdisjoint(op.inputs):
            continue
        if op.name == "select_n" and op.inputs[0] in moving and op.inputs[0] not in reached:
            cases |= reached.intersection(op.inputs)
        elif op.name == "placeholder" or len(op.outputs) != 1:
            return set()
        else:
            reached.update(op.outputs)
    return cases if reached.isdisjoint(graph.outputs) else set()


def _reads(graph: Graph, op: Op) -> list[Read]:
    if op.name not in ("dynamic_slice", "gather"):
        return []
    last = np.subtract(graph.types[op.inputs[0]].shape, op.params["slice_sizes"])
    if op.name == "dynamic_slice":
        return [Read(*pair) for pair in zip(op.inputs[1:], last, strict=True)]
    if op.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:  # the program chose for itself
        return []
    return [Read(op.inputs[1], last[list(op.params["dimension_numbers"].start_index_map)])]


def _guarded(op: Op, reads: Sequence[Read], *values: Any) -> list[Any]:
    (result,) = op.apply(*values[: len(op.inputs)])
    indices = values[len(op.inputs) :]
    past = [jnp.any(index > read.last) for index, read in zip(indices, reads, strict=True)]
    return [jnp.where(jnp.any(jnp.array(past)), jnp.nan, result)]
