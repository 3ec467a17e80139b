"""`lax.scan`, arranged so that XLA compiles a small step into one native loop.

JAX 0.10 does that only under the undocumented `xla_cpu_small_call` hint. We do not set it: XLA then
aborts the interpreter on some ordinary models, such as an ARMA process with a gap.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.program.graph import Graph, Op, trace

# A product of up to this many multiplications is cheaper written out than as a library call.
_SMALL_PRODUCT = 4096
# These cost nothing when fused into their users, and memory traffic when computed ahead.
_FREE = {"literal", "iota", "broadcast_in_dim"}


def scan(
    body: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any,
    length: int,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """Scan with loop invariants computed once, and small products written as sums."""
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    graph, constants, result = trace(body, init, row)
    varying = graph.inputs[: len(graph.inputs) - len(constants)]
    closure = dict(zip(graph.inputs[len(varying) :], constants, strict=True))
    inside = graph.descendants(varying)
    inside.update(var for op in graph.ops if op.name in _FREE for var in op.outputs)
    outside = set(range(len(graph.types))) - inside
    used = graph.ancestors(graph.outputs, stop=outside)
    invariants = sorted(used & outside)
    products = {
        op.outputs[0]: partial(_sum_of_products, op) for op in graph.ops if _is_small(graph, op)
    }
    hoisted = graph.evaluate(closure, invariants)

    def step(carry: Any, x: Any) -> Any:
        values = hoisted + jax.tree.leaves((carry, x))
        given = dict(zip([*invariants, *varying], values, strict=True))
        outputs = graph.evaluate(given, graph.outputs, products)
        return jax.tree.unflatten(jax.tree.structure(result), outputs)

    return lax.scan(step, init, xs, length=length, reverse=reverse)


def _is_small(graph: Graph, op: Op) -> bool:
    if op.name != "dot_general" or len({graph.types[v].dtype for v in op.inputs + op.outputs}) > 1:
        return False
    (summed, _), _ = op.params["dimension_numbers"]
    depth = math.prod(graph.types[op.inputs[0]].shape[axis] for axis in summed)
    return bool(depth * graph.types[op.outputs[0]].size <= _SMALL_PRODUCT)


def _sum_of_products(op: Op, left: Array, right: Array) -> Array:
    """`dot_general` by broadcasting, with the axes ordered batch, left, right, summed."""
    summed, batch = op.params["dimension_numbers"]
    operands, own = [], []
    for side, operand in enumerate((left, right)):
        free = [a for a in range(jnp.ndim(operand)) if a not in (*summed[side], *batch[side])]
        operands.append(jnp.transpose(operand, (*batch[side], *free, *summed[side])))
        own.append(len(free))
    first = len(batch[0])
    middle, last = first + own[0], first + own[0] + own[1]
    left = jnp.expand_dims(operands[0], tuple(range(middle, last)))
    right = jnp.expand_dims(operands[1], tuple(range(first, middle)))
    return jnp.sum(left * right, axis=tuple(range(last, left.ndim)), dtype=left.dtype)
