"""Prove which entries of a value are angles, and find their periods.

An angle starts at an `atan2` or a remainder. It stays one when it is moved about in an array,
shifted, negated or multiplied by a known number. So each value gets an array of its own shape: an
angle has its period there, an entry with no cut has 0, and an entry that jumps at a cut in any
other way has a negative number.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gbfilter.graph.bounds import unguarded
from gbfilter.graph.flat import Graph, Op, Var
from gbfilter.graph.primitives import COMPARISONS, REARRANGEMENTS, data_positions, is_known

TURN = 2 * math.pi
# A turn in radians, degrees, gradians, mils and milliradians, and the half turn of an axis. Any
# other multiple of an angle is taken for a gain, which a fit could shrink until all data matched.
_PERIODS = (TURN, 360.0, 400.0, 6400.0, 1000 * TURN, math.pi, 180.0)
_TOLERANCE = 1e-3  # 57.3 degrees pass for a radian
_NO_ANGLE = -1.0

STARTS = frozenset({"atan2", "rem"})
"""The operations whose results are angles."""
_WITHOUT_CUT = {"sin", "cos", "tan", "floor", "ceil", "round", *COMPARISONS}
_UNCHANGED = {"neg", "copy", "convert_element_type", "stop_gradient", "device_put"}


def periods(
    graph: Graph,
    target: Var,
    sources: Collection[Var],
    circular: Collection[Var],
    is_random: Callable[[Var], bool],
    evaluate: Callable[[Var], Any],
) -> Array | None:
    """The period of each entry of `target`, with 0 for any that is no angle; or None if none is.

    The `sources` are not looked behind, and those that are `circular` are angles in radians.
    """
    needed = graph.ancestors([target], stop=sources)
    found = {var: jnp.full(graph.types[var].shape, TURN) for var in circular if var in needed}
    for op in graph.ops:
        results = [v for v in op.outputs if v in needed and v not in sources and is_random(v)]
        starts = op.name in STARTS
        if not results or op.name in _WITHOUT_CUT:
            continue
        if starts or not found.keys().isdisjoint(op.inputs):
            own = [found.get(var, jnp.zeros(graph.types[var].shape)) for var in op.inputs]
            through = _result_periods(graph, op, own, is_random, evaluate)
            for var, result in zip(op.outputs, through, strict=False):
                if jnp.issubdtype(graph.types[var].dtype, jnp.inexact):
                    found[var] = jnp.broadcast_to(result, graph.types[var].shape)
    if target not in found:
        return None
    period = lax.stop_gradient(found[target])
    return sum((jnp.where(_agree(period, x), x, 0.0) for x in _PERIODS), jnp.zeros(period.shape))


def _result_periods(
    graph: Graph,
    op: Op,
    inputs: list[Array],
    is_random: Callable[[Var], bool],
    evaluate: Callable[[Var], Any],
) -> Sequence[Any]:
    """The periods of an operation's results, from those of its inputs."""
    not_angles = [_NO_ANGLE] * len(op.outputs)
    random = [is_random(var) for var in op.inputs]

    def size(position: int) -> Array:
        return jnp.abs(evaluate(op.inputs[position])).astype(float)

    def moved(*arrays: Array) -> Sequence[Array]:
        """The operation on these arrays, in place of those whose entries it moves."""
        given = dict(zip(data_positions(op), arrays, strict=True))
        operands = (
            given[i].astype(graph.types[var].dtype) if i in given else evaluate(var)
            for i, var in enumerate(op.inputs)
        )
        return op.apply(*operands)

    if not is_known(unguarded(op)) or not all(map(graph.is_floating, op.outputs)):
        return not_angles
    match op.name:
        case "atan2":
            return [TURN]
        case "rem" if not random[1]:
            return [size(1)]
        case "add" | "add_any" | "sub":
            return [_of_sum(*inputs)]
        case "mul" if not all(random):
            return [inputs[random.index(True)] * size(random.index(False))]
        case "div" if not random[1]:
            return [inputs[0] / size(1)]
        case "select_n" if random[0]:
            return [reduce(lambda a, b: jnp.where(_agree(a, b), a, _NO_ANGLE), inputs[1:])]
        case "select_n":
            return [lax.select_n(evaluate(op.inputs[0]), *(x.astype(float) for x in inputs[1:]))]
        case "scatter-add" | "scatter-sub" if not random[1]:
            sign = 1 if op.name == "scatter-add" else -1
            return [_of_sum(inputs[0], sign * moved(0 * inputs[0], inputs[2])[0])]
        case "scatter-mul" if not any(random[1:]):
            return moved(inputs[0], size(2))
        case name if name in _UNCHANGED:
            return inputs
        case name if name in REARRANGEMENTS:
            positions = data_positions(op)
            results = moved(*(inputs[i] for i in positions))
            if not any(own for i, own in enumerate(random) if i not in positions):
                return results
            # A random index may pick any entry, so they must all be alike.
            entries = jnp.concatenate([inputs[i].ravel() for i in positions])
            return [jnp.where(jnp.all(entries == entries[0]), entries[0], _NO_ANGLE)]
    return not_angles


def _of_sum(first: Array, second: Array) -> Array:
    both = jnp.where(_agree(first, second), first, _NO_ANGLE)
    return jnp.where((first == 0) | (second == 0), first + second, both)


def _agree(first: Array, second: Array | float) -> Array:
    return jnp.abs(first - second) <= _TOLERANCE * second
