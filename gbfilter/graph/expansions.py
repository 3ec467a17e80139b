"""Spell out operations on whole arrays in simpler ones, whose rows can be followed one by one."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gbfilter.compat.jax_state import outside_transformations
from gbfilter.graph.dependence import propagate, scan_carry
from gbfilter.graph.flat import Graph, Op, Var, from_jaxpr, trace
from gbfilter.graph.primitives import is_known

_Expansion = tuple[Sequence[Var], Callable[..., Any]]
"""Some values of a graph, and the function to apply to them."""
_MOST_ROUNDS = 12
_UPDATES = {
    "scatter-add": (jnp.add, 0),
    "scatter-sub": (jnp.subtract, 0),
    "scatter-mul": (jnp.multiply, 1),
}


class _Block(NamedTuple):
    starts: tuple[int, ...]
    sizes: tuple[int, ...]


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
    inputs, function = expansion
    types = graph.abstract(inputs)
    body, constants, _ = trace(lambda *values: [jnp.copy(x) for x in function(*values)], *types)
    if constants:
        return None
    names = {var: len(graph.types) + var for var in range(len(body.types))}
    names |= zip(body.inputs + body.outputs, (*inputs, *op.outputs), strict=True)
    renamed = [inner.renumbered(names) for inner in body.ops]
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
            results = body.call(*inputs[: where.start], *carry, *rows, *constants)
            carry = results[: len(carry)]
            outputs.append(results[len(carry) :])
        if not rounds:
            empty = [graph.types[var] for var in op.outputs[len(carry) :]]
            return carry + [jnp.zeros(like.shape, like.dtype) for like in empty]
        return carry + [jnp.stack(rows) for rows in zip(*outputs[::order], strict=True)]

    return op.inputs, unrolled


def _block_of(graph: Graph, op: Op) -> _Block | None:
    """The one block that an operation reads or writes, if the graph itself fixes its place."""
    shape = graph.types[op.inputs[0]].shape
    axes: Sequence[int] = range(len(shape))
    if op.name == "slice" and set(op.params["strides"] or [1]) == {1}:
        return _Block(tuple(op.params["start_indices"]), graph.types[op.outputs[0]].shape)
    if op.name == "dynamic_slice":
        indices, sizes = op.inputs[1:], graph.types[op.outputs[0]].shape
    elif op.name == "dynamic_update_slice":
        indices, sizes = op.inputs[2:], graph.types[op.inputs[1]].shape
    elif op.name in ("scatter", *_UPDATES):
        indices, numbers = op.inputs[1:2], op.params["dimension_numbers"]
        if numbers.operand_batching_dims or math.prod(graph.types[indices[0]].shape[:-1]) != 1:
            return None
        window = (graph.types[op.inputs[2]].shape[axis] for axis in numbers.update_window_dims)
        sizes = tuple(1 if axis in numbers.inserted_window_dims else next(window) for axis in axes)
        axes = numbers.scatter_dims_to_operand_dims
    else:
        return None
    behind = graph.ancestors(indices)
    if any(v not in graph.producers or graph.producers[v].name == "placeholder" for v in behind):
        return None
    with outside_transformations():
        given = [int(i) for index in graph.evaluate({}, indices) for i in np.ravel(index)]
    starts = tuple(dict(zip(axes, given, strict=True)).get(axis, 0) for axis in range(len(shape)))
    inside = all(0 <= i <= whole - own for i, own, whole in zip(starts, sizes, shape, strict=True))
    return _Block(starts, sizes) if inside else None


def _block_update(graph: Graph, op: Op) -> _Expansion | None:
    """`x.at[i].add(v)` and its like."""
    if op.name not in ("scatter", *_UPDATES, "dynamic_update_slice"):
        return None
    if (block := _block_of(graph, op)) is None:
        return None
    update = op.inputs[1 if op.name == "dynamic_update_slice" else 2]
    combine, neutral = _UPDATES.get(op.name, (lambda _, new: new, None))
    if own_row := _from_the_same_row(graph, op.inputs[0], update, block):
        inputs, every_row = own_row

        def chosen(array: Array, *others: Array) -> list[Array]:
            inside = _with_block(jnp.zeros(array.shape), jnp.ones(block.sizes), block.starts) > 0
            return [jnp.where(inside, combine(array, every_row(*others)), array)]

        return (op.inputs[0], *inputs), chosen

    def updated(array: Array, values: Array) -> list[Array]:
        rest = array if neutral is None else jnp.full_like(array, neutral)
        return [combine(array, _with_block(rest, values.reshape(block.sizes), block.starts))]

    return (op.inputs[0], update), updated


def _from_the_same_row(graph: Graph, array: Var, update: Var, block: _Block) -> _Expansion | None:
    """For an update such as `2 * x[0]` of row 0, the same affine function of every row."""
    shape, behind = graph.types[array].shape, graph.ancestors([update])
    axes = [axis for axis, size in enumerate(block.sizes) if size < shape[axis]]
    reads = {
        op.outputs[0]: op.inputs[0]
        for op in graph.ops
        if op.name in ("slice", "dynamic_slice")
        and op.outputs[0] in behind
        and graph.types[op.inputs[0]].shape == shape
        and _block_of(graph, op) == block
    }
    if not reads or len(axes) != 1 or block.sizes[axes[0]] != 1:
        return None
    if propagate(graph, reads)[update].nonlinear:  # it could be NaN at the other rows
        return None
    between = (graph.descendants(reads) & graph.ancestors([update], reads)) - set(reads)
    operands = {v for var in between for v in graph.producers[var].inputs}
    others = sorted(operands.difference(between, reads))

    def every_row(*inputs: Array) -> Array:
        fixed = dict(zip(others, inputs[len(reads) :], strict=True))

        def one_row(*rows: Array) -> Array:
            given = {var: jnp.expand_dims(x, axes) for var, x in zip(reads, rows, strict=True)}
            return graph.evaluate(fixed | given, [update])[0].reshape(rows[0].shape)

        return jax.vmap(one_row, axes[0], axes[0])(*inputs[: len(reads)])

    return (*reads.values(), *others), every_row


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
