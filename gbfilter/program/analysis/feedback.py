"""Replace a site's own observation, where the step goes on to use it, with the site's value.

`y[t]` and the scanned row equal what `numpyro.sample` returns wherever the data is present. As the
site's value they are also defined where it is missing, down-weighted or in the future.
"""

import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gbfilter.graph.fingerprints import of_operation
from gbfilter.graph.flat import Graph, Op, Var, trace
from gbfilter.graph.primitives import tests_for_nan
from gbfilter.program.analysis.step_counters import literal, origin, step_counters
from gbfilter.program.analysis.structure import Structure, structure_of
from gbfilter.program.sites import Kind, Loop, Recording, Site

# The operations that are known to give equal results for equal operands, and to be worth comparing.
_COMPARED = frozenset({
    "literal", "iota", "dynamic_slice", "gather", "slice", "concatenate", "transpose", "select_n",
    "broadcast_in_dim", "convert_element_type", "lt", "add", "sub", "mul", "div", "neg", "log",
    "log1p", "sqrt",
})  # fmt: skip


@lru_cache(maxsize=256)
def with_observations_as_values(program: Structure) -> Structure:
    """The program with its fed-back observations replaced, or an equal one if it has none."""
    graph, recording = program.traced, program.recording
    for index, loop in enumerate(program.recording.loops):
        observed = [s for s in _sample_sites(recording, loop) if s.kind is Kind.OBSERVED]
        if not observed:
            continue
        numbers = _value_numbers(graph, loop)
        observations = [numbers[graph.producers[site.data].inputs[0]] for site in observed]
        for site, observation in zip(observed, observations, strict=True):
            if observations.count(observation) == 1:
                copies = {var for var, number in numbers.items() if number == observation}
                graph, recording = _replaced(graph, recording, index, site, copies)
    return program if graph is program.traced else structure_of(graph, recording)


def _sample_sites(recording: Recording, loop: Loop) -> list[Site]:
    return [s for s in recording.sites if s.name in loop.sites and s.family and not s.is_factor]


def _value_numbers(graph: Graph, loop: Loop) -> dict[Var, int]:
    """A number for each value. Two that share one have the same entries in the same order."""
    numbers = {var: var for var in range(len(graph.types))}
    counters = {loop.time} | {
        var
        for var in step_counters(graph, loop)
        if not graph.types[var].shape and _counts_steps(graph, loop, var)
    }
    first: dict[Hashable, int] = {}
    for op in graph.ops:
        if _keeps_entries(graph, op):
            numbers[op.outputs[0]] = numbers[op.inputs[0]]
        elif op.name in _COMPARED:
            key: Hashable
            if _reads_this_row(graph, op, counters):
                array = _without_padding(graph, op.inputs[0])
                key = numbers[array], graph.types[array].shape
            else:
                operands = tuple((numbers[var], graph.types[var]) for var in op.inputs)
                key = of_operation(op.name, op.params, op.apply), operands, None
            numbers[op.outputs[0]] = first.setdefault(key, op.outputs[0])
    return numbers


def _counts_steps(graph: Graph, loop: Loop, counter: Var) -> bool:
    """False for the row of an `arange` that has been repeated or reshaped."""
    series = [origin(graph, row.series) for row in loop.rows if row.current == counter]
    return all(graph.types[var].shape == (loop.length,) for var in series)


def _keeps_entries(graph: Graph, op: Op) -> bool:
    """Whether an operation changes only a value's shape, or makes it a full-precision float."""
    if op.name == "convert_element_type":
        real = not jnp.issubdtype(graph.types[op.inputs[0]].dtype, jnp.complexfloating)
        return real and op.params["new_dtype"] == jnp.result_type(float)
    if op.name in ("reshape", "squeeze", "broadcast_in_dim", "copy"):
        old, new = (math.prod(graph.types[var].shape) for var in (op.inputs[0], op.outputs[0]))
        return old == new and not (op.name == "reshape" and op.params["dimensions"])
    return False


def _reads_this_row(graph: Graph, op: Op, counters: set[Var]) -> bool:
    if op.name != "dynamic_slice" or len(op.inputs) < 2:
        return False
    whole_row = tuple(op.params["slice_sizes"]) == (1, *graph.types[op.inputs[0]].shape[1:])
    return whole_row and origin(graph, op.inputs[1], counters) in counters


def _without_padding(graph: Graph, array: Var) -> Var:
    """An array less any rows of NaN added at its end: a read past the end is NaN as well."""
    op = graph.producers.get(array)
    if op and op.name == "concatenate" and op.params["dimension"] == 0:
        fills = [literal(graph, var) for var in op.inputs[1:]]
        if all(fill is not None and np.isnan(fill) for fill in fills):
            return op.inputs[0]
    return array


def _replaced(
    graph: Graph, recording: Recording, index: int, site: Site, copies: set[Var]
) -> tuple[Graph, Recording]:
    """The program with the site's value for the `copies` that it feeds back, if that is sound."""
    loop = recording.loops[index]
    targets = [leaf.after for leaf in loop.carry]
    targets += [var for other in _sample_sites(recording, loop) for var in other.params]
    filled = _filled_with_value(graph, site, copies)
    downstream, copies = graph.ancestors(targets, stop={site.value, *filled}), copies | filled
    users = [
        op
        for op in graph.ops
        if not copies.isdisjoint(op.inputs)
        and not downstream.isdisjoint(op.outputs)
        and copies.isdisjoint(op.outputs)
        and site.data not in op.outputs
    ]
    outputs = [var for op in users for var in op.outputs]
    used = copies.intersection([*targets, *(var for op in users for var in op.inputs)])
    data = {other.data for other in recording.sites}
    reached = _reached(graph, loop, outputs, used)
    if (
        not used
        or site.value in graph.descendants([*used.intersection(site.params), *outputs])
        or not data.isdisjoint(reached)
        or _handles_gaps(graph, copies, reached, downstream - filled)
        or not (site.distribution.discrete or all(map(graph.is_floating, used)))
    ):
        return graph, recording

    ops, types = list(graph.ops), list(graph.types)
    new = {var: _converted(site.value, types[var], ops, types) for var in sorted(used)}

    def renamed(variables: Iterable[Var]) -> tuple[Var, ...]:
        return tuple(new.get(var, var) for var in variables)

    ops = [replace(op, inputs=renamed(op.inputs)) if op in users else op for op in ops]
    carry = tuple(leaf._replace(after=new.get(leaf.after, leaf.after)) for leaf in loop.carry)
    loops = (*recording.loops[:index], replace(loop, carry=carry), *recording.loops[index + 1 :])
    sites = tuple(
        replace(s, params=renamed(s.params)) if graph.producers.get(s.value) in users else s
        for s in recording.sites
    )
    recording = replace(recording, sites=sites, loops=loops)
    results = tuple(jax.tree.leaves(recording))
    return Graph(_in_order(ops), tuple(types), graph.inputs, results), recording


def _filled_with_value(graph: Graph, site: Site, copies: set[Var]) -> set[Var]:
    """The results of `where(isnan(y), value, y)`, which a substituted site returns."""
    tests = [op for op in graph.ops if op.name == "ne" and tests_for_nan(op)]
    gaps = {op.outputs[0] for op in tests if op.inputs[0] in copies}
    return {
        op.outputs[0]
        for op in graph.ops
        if op.name == "select_n"
        and op.inputs[0] in gaps
        and op.inputs[1] in copies
        and op.inputs[2:] == (site.value,)
    }


def _reached(graph: Graph, loop: Loop, sources: list[Var], carried: set[Var]) -> set[Var]:
    """All that follows at any step from `sources`, and from carrying the `carried` values."""
    found = graph.descendants(sources)
    while new := {x.before for x in loop.carry if x.after in found or x.after in carried} - found:
        found = graph.descendants(found | new)
    return found


def _handles_gaps(graph: Graph, copies: set[Var], reached: set[Var], downstream: set[Var]) -> bool:
    """Whether the program has its own rule for a gap: it tests for NaN, or chooses by a mask."""
    tests = [op for op in graph.ops if tests_for_nan(op)]
    touched = copies | reached
    if any(op.inputs[0] in touched and op.outputs[0] in downstream for op in tests):
        return True
    masks = [var for var in graph.inputs if graph.types[var].dtype == bool]
    masked = graph.descendants([*masks, *(op.outputs[0] for op in tests)])
    return any(
        op.name in ("select_n", "cond")
        and op.inputs[0] in masked
        and not downstream.isdisjoint(op.outputs)
        and not touched.isdisjoint(op.inputs[1:])
        for op in graph.ops
    )


def _converted(var: Var, like: jax.ShapeDtypeStruct, ops: list[Op], types: list[Any]) -> Var:
    """`var` in another shape and type. The operations for that are added to `ops`."""
    own = jax.ShapeDtypeStruct(types[var].shape, types[var].dtype)
    steps, _, _ = trace(lambda x: x.reshape(like.shape).astype(like.dtype), own)
    for op in steps.ops:
        ops.append(replace(op, inputs=(var,), outputs=(len(types),)))
        var = len(types)
        types.append(steps.types[op.outputs[0]])
    return var


def _in_order(ops: list[Op]) -> tuple[Op, ...]:
    """The operations, with each put off until its operands have been computed."""
    unknown = {var for op in ops for var in op.outputs}
    ordered: list[Op] = []
    waiting: dict[Var, list[Op]] = {}
    pending = ops[::-1]
    while pending:
        op = pending.pop()
        if needed := unknown.intersection(op.inputs):
            waiting.setdefault(min(needed), []).append(op)
            continue
        ordered.append(op)
        unknown.difference_update(op.outputs)
        pending += [later for var in op.outputs for later in waiting.pop(var, [])][::-1]
    return tuple(ordered)
