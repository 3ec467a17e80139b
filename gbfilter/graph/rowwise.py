"""Which operations compute each row of their result from the same row of their inputs.

A row is a slice along one axis, which it keeps with size 1.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gbfilter.graph.flat import Graph, Op
from gbfilter.graph.primitives import CUMULATIVE, POINTWISE, REDUCTIONS, is_known

Shape = tuple[int, ...]

# The parameter that names the one axis along which each of these mixes entries.
_ALONG = dict.fromkeys((*CUMULATIVE, "split"), "axis")
_ALONG |= {"concatenate": "dimension", "sort": "dimension"}


class Rowwise(NamedTuple):
    """The axis to slice in each input, or None for the whole; and the operation on those."""

    axes: Sequence[int | None]
    apply: Callable[..., Sequence[Any]]


def rowwise(graph: Graph, op: Op, axis: int) -> Rowwise | None:
    """How to compute one row along an axis of an operation's results, if its rows are separate."""
    if not is_known(op):
        return None
    shapes = [tuple(graph.types[var].shape) for var in op.inputs]
    result, params = tuple(graph.types[op.outputs[0]].shape), op.params
    same = [axis] * len(shapes)
    if op.name in POINTWISE and len(op.outputs) == 1:  # `device_put` can move several arrays
        return Rowwise([axis if s and s[axis] == result[axis] else None for s in shapes], op.apply)
    if op.name in _ALONG:
        return None if params[_ALONG[op.name]] == axis else Rowwise(same, op.apply)
    if op.name in REDUCTIONS or op.name in ("squeeze", "unstack"):
        gone = params.get("axes", params.get("dimensions", [params.get("axis")]))
        return Rowwise([_other_axes(shapes[0], gone)[axis]], op.apply)
    match op.name:
        case "broadcast_in_dim":
            dims = list(params["broadcast_dimensions"])
            own = dims.index(axis) if axis in dims else None
            own = own if own is not None and shapes[0][own] == result[axis] else None
            return Rowwise([own], op.rebound(shape=with_size(result, axis, 1)))
        case "reshape" if params["dimensions"] is None:
            for own, size in enumerate(shapes[0]):
                if size == result[axis] and math.prod(shapes[0][:own]) == math.prod(result[:axis]):
                    return Rowwise([own], op.rebound(new_sizes=with_size(result, axis, 1)))
        case "transpose":
            return Rowwise([params["permutation"][axis]], op.apply)
        case "stack" if axis != params["axis"]:
            return Rowwise([axis - (axis > params["axis"])] * len(shapes), op.apply)
        case "rev" if axis not in params["dimensions"]:
            return Rowwise(same, op.apply)
        case "tile" if params["reps"][axis] == 1:
            return Rowwise(same, op.apply)
        case "pad" if not any(params["padding_config"][axis]):
            return Rowwise([axis, None], op.apply)
        case "slice" if shapes[0][axis] == result[axis]:
            limits = with_size(params["limit_indices"], axis, 1)
            return Rowwise(same, op.rebound(limit_indices=limits))
        case "dynamic_slice" if shapes[0][axis] == result[axis]:
            sizes = with_size(params["slice_sizes"], axis, 1)
            return Rowwise([axis] + [None] * len(result), op.rebound(slice_sizes=sizes))
        case "cholesky" | "triangular_solve" if axis < len(result) - 2:
            return Rowwise(same, op.apply)
        case "dot_general":
            return Rowwise(_product_axes(shapes, params["dimension_numbers"])[axis], op.apply)
        case "gather":
            return _gather(op, shapes, result, axis)
    return None


def _product_axes(shapes: Sequence[Shape], numbers: Any) -> list[tuple[int | None, int | None]]:
    summed, batch = numbers
    left, right = (_other_axes(shapes[side], (*summed[side], *batch[side])) for side in range(2))
    return [*zip(*batch, strict=True), *((a, None) for a in left), *((None, a) for a in right)]


def _gather(op: Op, shapes: Sequence[Shape], result: Shape, axis: int) -> Rowwise | None:
    numbers = op.params["dimension_numbers"]
    if axis in numbers.offset_dims:
        dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
        own = _other_axes(shapes[0], dropped)[numbers.offset_dims.index(axis)]
        if shapes[0][own] != result[axis]:
            return None
        sizes = with_size(op.params["slice_sizes"], own, 1)
        return Rowwise([own, None], op.rebound(slice_sizes=sizes))
    index_axis = _other_axes(result, numbers.offset_dims).index(axis)
    paired = dict(
        zip(numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True)
    )
    return Rowwise([paired.get(index_axis), index_axis], op.apply)


def _other_axes(shape: Shape, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(len(shape)) if axis not in axes]


def with_size(shape: Sequence[int], axis: int, size: int) -> Shape:
    """A shape with another size along one axis."""
    return (*shape[:axis], size, *shape[axis + 1 :])
