"""Prove that a function of a path is quadratic, and that it links only nearby steps.

Each value gets a degree in the path. One of degree 1 has, for each entry, the first and the last
step that the entry uses. One of degree 2 has the greatest distance between two steps whose product
it holds. The proof looks at no float, so it holds for all values of the parameters.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from gbfilter.compat.jax_state import outside_transformations
from gbfilter.graph.dependence import KNOWN, Dependence, function_label, is_affine, scan_carry
from gbfilter.graph.flat import Graph, Op, from_jaxpr
from gbfilter.graph.primitives import POINTWISE, REARRANGEMENTS, data_positions, is_known

_RANDOM = Dependence(frozenset({0}))


class NotQuadraticError(Exception):
    """Its argument names the function that stopped the proof."""


class _Linear(NamedTuple):
    """An entry that uses no step has `first` infinite, and `last` minus that."""

    first: np.ndarray
    last: np.ndarray

    def over(self, axes: Sequence[int] | None, keepdims: bool = False) -> "_Linear":
        along = None if axes is None else tuple(axes)
        return _Linear(
            self.first.min(along, initial=np.inf, keepdims=keepdims),
            self.last.max(along, initial=-np.inf, keepdims=keepdims),
        )

    def spread(self, shape: tuple[int, ...]) -> "_Linear":
        return _Linear(np.broadcast_to(self.first, shape), np.broadcast_to(self.last, shape))

    def squared(self) -> "_Quadratic":
        return _Quadratic(int(np.max(self.last - self.first, initial=0)))


class _Quadratic(NamedTuple):
    bandwidth: int


_NO_STEP = _Linear(np.array(np.inf), np.array(-np.inf))


def bandwidth(graph: Graph, axis: int, constants: Sequence[Any]) -> int:
    """The greatest distance along `axis` between two entries that the result multiplies.

    The graph's first input is the path. `constants` are its others: each is an array of integers or
    Booleans, or else None, which stands for any value.
    """
    shape = graph.types[graph.inputs[0]].shape
    steps = np.indices(shape, float)[axis]
    with outside_transformations():
        (result,) = _through_graph(graph, [_Linear(steps, steps), *constants])
    if not isinstance(result, _Quadratic):
        raise NotQuadraticError("no square")
    return result.bandwidth


def _uses_path(value: Any) -> bool:
    return isinstance(value, _Linear | _Quadratic)


def _union(parts: Sequence[_Linear]) -> _Linear:
    firsts, lasts = zip(*parts, strict=True)
    return _Linear(reduce(np.minimum, firsts), reduce(np.maximum, lasts))


def _through_graph(graph: Graph, inputs: Sequence[Any]) -> list[Any]:
    found = dict.fromkeys(graph.inputs) | dict(zip(graph.inputs, inputs, strict=False))
    for op in graph.ops_for(graph.outputs):
        results = _through_operation(graph, op, [found[var] for var in op.inputs])
        found.update(zip(op.outputs, results, strict=True))
    return [found[var] for var in graph.outputs]


def _through_operation(graph: Graph, op: Op, inputs: list[Any]) -> Sequence[Any]:
    used = [value for value in inputs if _uses_path(value)]
    if not used:
        exact = not any(jnp.issubdtype(graph.types[var].dtype, jnp.inexact) for var in op.outputs)
        if exact and all(value is not None for value in inputs):
            return op.apply(*inputs)
        return [None] * len(op.outputs)
    if is_known(op):
        if op.name == "scan":
            return _through_scan(graph, op, inputs)
        widths = [value for value in used if isinstance(value, _Quadratic)]
        if is_affine(graph, op, [_RANDOM if _uses_path(x) else KNOWN for x in inputs]):
            return [max(widths)] * len(op.outputs) if widths else _affine(graph, op, inputs)
        if not widths:
            if op.name in ("mul", "square") or (op.name == "integer_pow" and op.params["y"] == 2):
                return [_union(used).squared()]
            if op.name == "pow" and _is_literal_two(graph, op):
                return [used[0].squared()]
            if op.name == "dot_general":
                return [_inner_product(op, *used)]
    raise NotQuadraticError(function_label(op))


def _is_literal_two(graph: Graph, op: Op) -> bool:
    exponent = graph.producers.get(op.inputs[1])
    return bool(exponent and exponent.name == "literal" and np.all(exponent.params["value"] == 2))


def _affine(graph: Graph, op: Op, inputs: list[Any]) -> list[_Linear]:
    used = [value for value in inputs if _uses_path(value)]
    shapes = [graph.types[var].shape for var in op.outputs]
    if op.name in REARRANGEMENTS and (moved := _rearranged(graph, op, inputs)):
        return moved
    if op.name in POINTWISE:
        result = _union(used)
    elif op.name == "reduce_sum":
        result = used[0].over(op.params["axes"])
    elif op.name == "dot_general":
        result = _linear_map(op, used[0], int(_uses_path(inputs[1])), len(shapes[0]))
    elif op.name == "triangular_solve":
        result = used[0].over([-2 if op.params["left_side"] else -1], keepdims=True)
    else:
        result = _union([value.over(None) for value in used])
    return [result.spread(shape) for shape in shapes]


def _rearranged(graph: Graph, op: Op, inputs: list[Any]) -> list[_Linear] | None:
    """Move the steps as the operation moves the entries; None if its indices are not known."""
    data = data_positions(op)
    if any(value is None for index, value in enumerate(inputs) if index not in data):
        return None

    def moved(end: int) -> list[np.ndarray]:
        arguments = list(inputs)
        for index in data:
            like = graph.types[op.inputs[index]]
            steps = inputs[index] if _uses_path(inputs[index]) else _NO_STEP
            arguments[index] = np.broadcast_to(steps[end], like.shape).astype(like.dtype)
        apply = op.rebound(fill_value=float(_NO_STEP[end])) if op.name == "gather" else op.apply
        return [np.asarray(result, float) for result in apply(*arguments)]

    return list(map(_Linear, moved(0), moved(1)))


def _by_batch(op: Op, value: _Linear, side: int) -> tuple[_Linear, int, int]:
    """One factor of a `dot_general` with its batch axes first and its summed axes last."""
    summed, batch = (list(axes[side]) for axes in op.params["dimension_numbers"])
    free = [axis for axis in range(value.first.ndim) if axis not in summed + batch]
    order = batch + free + summed
    return _Linear(value.first.transpose(order), value.last.transpose(order)), len(batch), len(free)


def _linear_map(op: Op, value: _Linear, side: int, ndim: int) -> _Linear:
    value, batch, free = _by_batch(op, value, side)
    value = value.over(range(batch + free, value.first.ndim))
    others = tuple(range(batch, ndim - free) if side else range(batch + free, ndim))
    return _Linear(np.expand_dims(value.first, others), np.expand_dims(value.last, others))


def _inner_product(op: Op, *factors: _Linear) -> _Quadratic:
    aligned = [_by_batch(op, factor, side) for side, factor in enumerate(factors)]
    return _union([x.over(range(batch, batch + free)) for x, batch, free in aligned]).squared()


def _through_scan(graph: Graph, op: Op, inputs: list[Any]) -> list[Any]:
    body, _ = from_jaxpr(op.params["jaxpr"])
    where = scan_carry(graph, op)
    carry, steps, order = inputs[where], [], -1 if op.params["reverse"] else 1
    for step in range(op.params["length"])[::order]:
        rows = [_row(series, step) for series in inputs[where.stop :]]
        results = _through_graph(body, [*inputs[: where.start], *carry, *rows])
        carry = results[: len(carry)]
        steps.append(results[len(carry) :])
    stacked = [
        _stacked([results[index] for results in steps[::order]], graph.types[var].shape[1:])
        for index, var in enumerate(op.outputs[len(carry) :])
    ]
    return carry + stacked


def _row(series: Any, step: int) -> Any:
    if isinstance(series, _Linear):
        return _Linear(series.first[step, ...], series.last[step, ...])
    return series if series is None or isinstance(series, _Quadratic) else np.asarray(series)[step]


def _stacked(rows: list[Any], shape: tuple[int, ...]) -> Any:
    if widths := [row for row in rows if isinstance(row, _Quadratic)]:
        return max(widths)
    if not any(map(_uses_path, rows)):
        return None
    filled = [row if _uses_path(row) else _NO_STEP.spread(shape) for row in rows]
    return _Linear(*map(np.stack, zip(*filled, strict=True)))
