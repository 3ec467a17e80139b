"""Spell out operations on whole arrays in simpler ones, whose rows can be followed one by one."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gbfilter.compat.jax_state import outside_transformations
from gbfilter.graph.dependence import scan_carry
from gbfilter.graph.flat import Graph, Op, Var, from_jaxpr, trace
from gbfilter.graph.primitives import is_known

_Expansion = Callable[..., Sequence[Any]]
_MOST_ROUNDS = 12
_UPDATES = {
    "scatter-add": (jnp.add, 0),
    "scatter-sub": (jnp.subtract, 0),
    "scatter-mul": (jnp.multiply, 1),
}


def expanded(graph: Graph, sources: Collection[Var]) -> Graph:
    """The graph with short loops and updates at fixed places spelled out, where `sources` reach.

    Every value keeps its number. With nothing to spell out, the result is `graph` itself.
    """
    reached = graph.descendants(sources)
    for op in graph.ops:
        if is_known(op) and not reached.isdisjoint(op.inputs):
            expansion = _unrolled(graph, op) or _block_update(graph, op)
            if expansion and (spliced := _spliced(graph, op, expansion)):
                return expanded(spliced, sources)
    return graph


def _spliced(graph: Graph, op: Op, expansion: _Expansion) -> Graph | None:
    """The graph with `expansion` in place of `op`; None if that would need new inputs."""
    types = [jax.ShapeDtypeStruct(graph.types[v].shape, graph.types[v].dtype) for v in op.inputs]
    body, constants, _ = trace(lambda *inputs: [jnp.copy(x) for x in expansion(*inputs)], *types)
    if constants:
        return None
    names = {var: len(graph.types) + var for var in range(len(body.types))}
    names |= zip(body.inputs + body.outputs, op.inputs + op.outputs, strict=True)
    renamed = [
        replace(
            inner,
            inputs=tuple(names[var] for var in inner.inputs),
            outputs=tuple(names[var] for var in inner.outputs),
        )
        for inner in body.ops
    ]
    ops = [new for old in graph.ops for new in (renamed if old is op else [old])]
    ops.sort(key=lambda new: new.name != "literal")
    return replace(graph, ops=tuple(ops), types=graph.types + body.types)


def _unrolled(graph: Graph, op: Op) -> _Expansion | None:
    """A scan of a few rounds, if its carry has an axis that is longer than the scan."""
    if op.name != "scan" or (rounds := op.params["length"]) > _MOST_ROUNDS:
        return None
    where = scan_carry(graph, op)
    if not any(size > rounds for var in op.inputs[where] for size in graph.types[var].shape):
        return None
    body, constants = from_jaxpr(op.params["jaxpr"])
    order = -1 if op.params["reverse"] else 1

    def unrolled(*inputs: Array) -> list[Array]:
        carry, outputs = list(inputs[where]), []
        for index in range(rounds)[::order]:
            rows = [lax.index_in_dim(x, index, keepdims=False) for x in inputs[where.stop :]]
            given = [*inputs[: where.start], *carry, *rows, *constants]
            results = body.evaluate(dict(zip(body.inputs, given, strict=True)), body.outputs)
            carry = results[: len(carry)]
            outputs.append(results[len(carry) :])
        if not rounds:
            empty = [graph.types[var] for var in op.outputs[len(carry) :]]
            return carry + [jnp.zeros(like.shape, like.dtype) for like in empty]
        return carry + [jnp.stack(rows) for rows in zip(*outputs[::order], strict=True)]

    return unrolled


def _block_update(graph: Graph, op: Op) -> _Expansion | None:
    """`x.at[i].add(v)` and its like, for one block at a place that the graph itself fixes."""
    if op.name not in ("scatter", *_UPDATES, "dynamic_update_slice"):
        return None
    sliced = op.name == "dynamic_update_slice"
    indices = op.inputs[2:] if sliced else op.inputs[1:2]
    behind = graph.ancestors(indices)
    if any(v not in graph.producers or graph.producers[v].name == "placeholder" for v in behind):
        return None
    shape, position = graph.types[op.inputs[0]].shape, 1 if sliced else 2
    block = list(graph.types[op.inputs[position]].shape)
    axes: Sequence[int] = range(len(shape))
    if not sliced:
        numbers = op.params["dimension_numbers"]
        if numbers.operand_batching_dims or math.prod(graph.types[indices[0]].shape[:-1]) != 1:
            return None
        sizes = (block[axis] for axis in numbers.update_window_dims)
        block = [1 if axis in numbers.inserted_window_dims else next(sizes) for axis in axes]
        axes = numbers.scatter_dims_to_operand_dims
    with outside_transformations():
        given = [int(i) for index in graph.evaluate({}, indices) for i in np.ravel(index)]
    starts = [dict(zip(axes, given, strict=True)).get(axis, 0) for axis in range(len(shape))]
    if not all(0 <= i <= whole - own for i, own, whole in zip(starts, block, shape, strict=True)):
        return None

    def updated(*inputs: Array) -> list[Array]:
        array, values = inputs[0], inputs[position].reshape(block)
        if op.name not in _UPDATES:
            return [_with_block(array, values, starts)]
        combine, neutral = _UPDATES[op.name]
        return [combine(array, _with_block(jnp.full_like(array, neutral), values, starts))]

    return updated


def _with_block(array: Array, block: Array, starts: Sequence[int]) -> Array:
    """`array` with `block` written into it, by cutting and joining."""
    narrower = [axis for axis in range(array.ndim) if block.shape[axis] < array.shape[axis]]
    if not narrower:
        return block
    axis = max(narrower, key=lambda own: array.shape[own])
    start, stop = starts[axis], starts[axis] + block.shape[axis]
    cut = partial(lax.slice_in_dim, array, axis=axis)
    pieces = [cut(0, start), _with_block(cut(start, stop), block, starts), cut(stop, None)]
    return lax.concatenate([piece for piece in pieces if piece.shape[axis]], axis)
