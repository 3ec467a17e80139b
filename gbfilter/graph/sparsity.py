"""Which entries of a function's Jacobian can differ from zero.

Entries of the argument that no entry of the result shares can be differentiated together, so they
get one colour, and a Jacobian costs one product for each colour (Curtis, Powell and Reid, 1974).
An operation with no rule here makes all its results depend on all its inputs.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from gbfilter.compat.jax_state import outside_transformations
from gbfilter.graph.dependence import scan_carry
from gbfilter.graph.flat import Graph, Op, Values, Var, from_jaxpr, trace
from gbfilter.graph.primitives import POINTWISE, REARRANGEMENTS, data_positions, is_known

Pattern: TypeAlias = sparse.csr_array
"""One row for each entry of a value, and one column for each entry of the argument."""

# Each of the inputs' entries goes to one result.
_SUMS = {"reduce_sum", "scatter-add", "scatter-sub"}
_MOST_NONZEROS = 50_000_000
_LONGEST_LOOP = 100


class _DenseError(Exception):
    """Tracking the pattern would cost as much as ignoring it."""


def colouring(fn: Callable[[Array, Any], Array], size: int, varying: Any) -> np.ndarray:
    """A colour for each entry of `x` in `fn(x, varying)`, valid for all values of `varying`."""

    # The derivative is what is followed, since a custom rule may couple what its function does not.
    def derivative(tangent: Array, x: Array, varying: Any) -> Array:
        return jax.jvp(lambda x: fn(x, varying), (x,), (tangent,))[1]

    like = jax.ShapeDtypeStruct((size,), jnp.result_type(float))
    graph, constants, result = trace(derivative, like, like, varying)
    closure = zip(graph.inputs[len(graph.inputs) - len(constants) :], constants, strict=True)
    fixed = {var: x for var, x in closure if not isinstance(x, jax.core.Tracer)}
    try:
        with outside_transformations():
            identity = sparse.eye_array(size, format="csr")
            found = _propagate(graph, {graph.inputs[0]: identity}, fixed)
        return _colours(found[result]) if result in found else np.zeros(size, int)
    except _DenseError:
        return np.arange(size)


def entry_dependence(
    graph: Graph, sources: Sequence[Var], targets: Sequence[Var], opaque: Collection[Var]
) -> Pattern | None:
    """Which entries of `targets` use which of `sources`, or None if that is too expensive to find.

    Both are laid end to end. The `opaque` values may be anything, and are not looked behind.
    """
    stop = {*sources, *opaque}
    part = Graph(graph.ops_for(targets, stop), graph.types, (*graph.inputs, *stop), tuple(targets))
    ends = np.cumsum([0, *(graph.types[var].size for var in sources)])
    identity = sparse.eye_array(ends[-1], format="csr")
    given = {var: identity[ends[i] : ends[i + 1]] for i, var in enumerate(sources)}
    try:
        with outside_transformations():
            found = _propagate(part, given, {})
    except _DenseError:
        return None
    rows = [found.get(var, sparse.csr_array((graph.types[var].size, ends[-1]))) for var in targets]
    return sparse.csr_array(sparse.vstack(rows))


def _propagate(graph: Graph, given: dict[Var, Pattern], fixed: Values) -> dict[Var, Pattern]:
    found = dict(given)
    unknown = graph.descendants(set(graph.inputs) - set(fixed))

    def value(var: Var) -> Any:
        return None if var in unknown else graph.evaluate(fixed, [var])[0]

    for op in graph.ops_for(graph.outputs):
        if found.keys().isdisjoint(op.inputs):
            continue
        if op.name == "scan" and is_known(op) and op.params["length"] <= _LONGEST_LOOP:
            found |= _through_scan(graph, op, found, value)
            continue
        if op.name == "custom_jvp_call" and is_known(op):
            body, _ = from_jaxpr(op.params["call_jaxpr"])
            inner = _propagate(body, _renumbered(found, op.inputs, body.inputs), {})
            found |= _renumbered(inner, body.outputs, op.outputs)
            continue
        for position, var in enumerate(op.inputs):
            if var in found:
                links = _operation_patterns(graph, op, position, value)
                for output, link in zip(op.outputs, links, strict=True):
                    reached = _chain_patterns(link, found[var], graph.types[output].size)
                    found[output] = (reached + found.get(output, 0)).sign()
    return found


def _renumbered(
    patterns: dict[Var, Pattern], old: Sequence[Var], new: Sequence[Var]
) -> dict[Var, Pattern]:
    """The patterns of the `old` values, for the `new` ones, as across the boundary of a call."""
    return {b: patterns[a] for a, b in zip(old, new, strict=False) if a in patterns}


def _chain_patterns(link: Pattern | None, pattern: Pattern, size: int) -> Pattern:
    if link is None:
        link, pattern = sparse.csr_array(np.ones((size, 1))), sparse.csr_array(pattern.sum(0)[None])
    if np.diff(pattern.indptr)[link.indices].sum() > _MOST_NONZEROS:
        raise _DenseError
    return link @ pattern


def _operation_patterns(
    graph: Graph, op: Op, position: int, value: Callable[[Var], Any]
) -> list[Any]:
    """For each output, which of its entries use which entries of one input; None if all do."""
    source = graph.types[op.inputs[position]]
    shapes = [graph.types[var].shape for var in op.outputs]
    if not is_known(op):
        return [None] * len(shapes)
    if op.name in POINTWISE and len(shapes) == 1:
        return [_selection(np.broadcast_to(_labels(source.shape), shapes[0]), source.size)]
    if op.name not in {*REARRANGEMENTS, *_SUMS, "conv_general_dilated"}:
        return [None] * len(shapes)
    data, floating = data_positions(op), jnp.issubdtype(source.dtype, jnp.floating)
    if position not in data or not (floating or op.name in REARRANGEMENTS):
        return [None] * len(shapes)
    dtype = source.dtype if floating else np.dtype(np.float32)  # a Boolean could hold no label
    others = [
        np.zeros(graph.types[var].shape, dtype) if index in data else value(var)
        for index, var in enumerate(op.inputs)
    ]
    if (
        any(other is None for other in others)
        or any(graph.types[var].dtype != source.dtype for var in op.outputs)
        or max(source.size, *map(math.prod, shapes)) > 1 / float(jnp.finfo(dtype).eps)
    ):
        return [None] * len(shapes)

    unfilled = op.rebound(fill_value=0) if op.name == "gather" else op.apply  # a fill is no label

    def apply(labels: Any) -> Any:
        return unfilled(*others[:position], jnp.asarray(labels, dtype), *others[position + 1 :])

    if op.name in REARRANGEMENTS:
        return [_selection(labels, source.size) for labels in apply(_labels(source.shape))]
    if op.name in _SUMS:
        _, pull_back = jax.vjp(lambda x: apply(x)[0], jnp.zeros(source.shape, source.dtype))
        (labels,) = pull_back(jnp.asarray(_labels(shapes[0]), source.dtype))
        return [_selection(labels, math.prod(shapes[0])).T.tocsr()]
    kernel, taps = others[1 - position], []
    if kernel.size > _LONGEST_LOOP:
        return [None]
    for tap in np.eye(kernel.size, dtype=kernel.dtype):
        others[1 - position] = tap.reshape(kernel.shape)
        taps.append(_selection(apply(_labels(source.shape))[0], source.size))
    return [sum(taps)]


def _labels(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(1, math.prod(shape) + 1).reshape(shape)


def _selection(labels: Any, size: int) -> Pattern:
    """The matrix that picks the entries which `labels` names; a label of 0 picks none."""
    labels = np.abs(np.ravel(labels).astype(float)).round().astype(int)
    rows = np.flatnonzero(labels)
    return sparse.csr_array((np.ones(len(rows)), (rows, labels[rows] - 1)), (len(labels), size))


def _through_scan(
    graph: Graph, op: Op, found: dict[Var, Pattern], value: Callable[[Var], Any]
) -> dict[Var, Pattern]:
    body, _ = from_jaxpr(op.params["jaxpr"])
    carry = scan_carry(graph, op)
    has_stacked_outputs = len(op.outputs) > carry.stop - carry.start
    if has_stacked_outputs or not found.keys().isdisjoint(op.inputs[carry.stop :]):
        raise _DenseError
    pairs = list(zip(body.inputs, op.inputs, strict=False))
    fixed = {inner: x for inner, outer in pairs[: carry.start] if (x := value(outer)) is not None}
    given = _renumbered(found, op.inputs, body.inputs)
    for _ in range(op.params["length"]):
        given |= _renumbered(_propagate(body, given, fixed), body.outputs, body.inputs[carry])
    return _renumbered(given, body.inputs[carry], op.outputs)


def _colours(pattern: Pattern) -> np.ndarray:
    """Each colour is a maximal set of columns that share no row, found as by Luby (1986)."""
    size, widths = pattern.shape[1], np.diff(pattern.indptr)
    if widths.max(initial=0) > max(size / 4, 1):
        raise _DenseError
    columns, priority = pattern.T.tocsr(), np.random.default_rng(0).permutation(size) + 1.0
    colours, colour = np.full(size, -1), 0
    while (free := colours < 0).any():
        while free.any():
            rivals = _row_maxima(columns, _row_maxima(pattern, priority * free))
            chosen = free & (priority >= rivals)
            colours[chosen] = colour
            free &= ~chosen & (columns @ (pattern @ chosen) == 0)
        colour += 1
    return colours


def _row_maxima(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    maxima = np.maximum.reduceat(np.append(values[pattern.indices], 0), pattern.indptr[:-1])
    return maxima * (np.diff(pattern.indptr) > 0)
