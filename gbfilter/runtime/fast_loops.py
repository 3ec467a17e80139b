"""Loops, arranged so that XLA compiles a small step into one native loop."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.graph.flat import Graph, Op, trace

# A product of up to this many multiplications is cheaper written out than as a library call.
_SMALL_PRODUCT = 4096
# These cost nothing when fused into their users, and memory traffic when computed ahead.
_FREE = {"literal", "iota", "broadcast_in_dim"}

Pause = Callable[[Array, int], Array]
"""Maps the steps done and their total to the step at which to pause next.

If it returns the steps done, the loop ends early.
"""


def scan(
    body: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any,
    length: int,
    reverse: bool = False,
    pause: Pause | None = None,
    recompute: bool = False,
    steps: Array | None = None,
    skipped: Array | None = None,
) -> tuple[Any, Any]:
    """Scan with loop invariants computed once, and small products written as sums.

    With a `pause`, it goes in chunks. With `steps`, it takes only that many of the first rows, less
    any that are `skipped`, and the other rows of its records are undefined. With either it has no
    reverse derivative. With `recompute`, that derivative stores only each step's carry, and takes
    the step again.
    """
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    step, invariants = _hoist_invariants(body, init, row)
    if pause is None and steps is None:
        step = jax.checkpoint(step, prevent_cse=False) if recompute else step
        return lax.scan(partial(step, invariants), init, xs, length=length, reverse=reverse)

    total = length if steps is None else steps

    def one(count: Array, state: Any) -> Any:
        index = total - 1 - count if reverse else count
        carry, record = step(invariants, state[0], rows_at(xs, index))
        return carry, written(state[1], jax.tree.map(lambda x: jnp.asarray(x)[None], record), index)

    zero = jnp.zeros((), jnp.int32)
    first = (init, buffers(jax.eval_shape(step, invariants, init, row)[1], length))
    if pause is None:
        return lax.fori_loop(zero if skipped is None else skipped, total, one, first)

    def chunk(loop: Any) -> Any:
        done, stop, state = loop
        return stop, pause(stop, length), lax.fori_loop(done, stop, one, state)

    start = (zero, pause(zero, length), first)
    return lax.while_loop(lambda loop: loop[0] < loop[1], chunk, start)[2]


def reversible_scan(
    body: Callable[[Any, Any], tuple[Any, Any]], init: Any, xs: Any, length: int, steps: Array
) -> Any:
    """The records of the first `steps` steps, and zeros after them. The carry must hold floats.

    Unlike `scan` with `steps`, it has a reverse derivative, and no forward one.
    """
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), xs)
    step, invariants = _hoist_invariants(body, init, row)
    return _reversible(step, length, invariants, init, xs, steps)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _reversible(step: Any, length: int, *operands: Any) -> Any:
    return _forwards(step, length, *operands)[0]


def _forwards(step: Any, length: int, invariants: Any, init: Any, xs: Any, steps: Array) -> Any:
    def one(index: Array, state: Any) -> Any:
        carry, record = step(invariants, state[0], rows_at(xs, index))
        return carry, written(state[1], jax.tree.map(lambda x: x[None], (record, state[0])), index)

    record = jax.eval_shape(lambda: step(invariants, init, rows_at(xs, steps))[1])
    records = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), record)
    records, carries = lax.fori_loop(0, steps, one, (init, (records, buffers(init, length))))[1]
    return records, (invariants, carries, xs, steps)


def _backwards(step: Any, length: int, stored: Any, of_records: Any) -> Any:
    invariants, carries, xs, steps = stored

    def floats(tree: Any) -> Any:
        return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.floating) else None, tree)

    def one(count: Array, cotangents: Any) -> Any:
        (of_invariants, of_carry, of_xs), index = cotangents, steps - 1 - count
        _, pull_back = jax.vjp(step, invariants, *rows_at((carries, xs), index))
        more, of_carry, of_row = floats(pull_back((of_carry, rows_at(of_records, index))))
        of_xs = written(of_xs, jax.tree.map(lambda x: x[None], of_row), index)
        return jax.tree.map(jnp.add, of_invariants, more), of_carry, of_xs

    zeros = floats(jax.tree.map(jnp.zeros_like, (invariants, rows_at(carries, steps), xs)))
    return *lax.fori_loop(0, steps, one, zeros), None


_reversible.defvjp(_forwards, _backwards)


def buffers(row: Any, length: int) -> Any:
    """Uninitialised arrays with `length` rows, each row of the shape and dtype in `row`."""
    return jax.tree.map(lambda x: lax.empty((length, *x.shape), x.dtype), row)


def rows_at(arrays: Any, index: Array) -> Any:
    """One row of each array."""
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda x: take(x, index), arrays)


def written(arrays: Any, rows: Any, index: Array) -> Any:
    """Each array with `rows` written into it, starting at `index`."""
    put = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
    return jax.tree.map(lambda x, new: put(x, new, index), arrays, rows)


def iterate(
    advance: Callable[[Any], tuple[Any, Array]], start: Any, cap: int
) -> tuple[Any, Array, Array]:
    """Apply `advance` until it says that it is done: the value, whether it did, and the count.

    Unlike `lax.while_loop`, this has a reverse derivative.
    """
    step, invariants = _hoist_invariants(advance, start)
    return _iterate(step, cap, invariants, (start, jnp.zeros((), bool), jnp.zeros((), int)))


def _one_iteration(step: Any, invariants: Any, progress: Any) -> Any:
    return *step(invariants, progress[0]), progress[2] + 1


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _iterate(step: Any, cap: int, invariants: Any, progress: Any) -> Any:
    return lax.while_loop(
        lambda p: ~p[1] & (p[2] < cap), partial(_one_iteration, step, invariants), progress
    )


@_iterate.defjvp
def _iterate_jvp(step: Any, cap: int, primals: Any, tangents: Any) -> Any:
    def in_fixed_length(invariants: Any, progress: Any) -> Any:
        @jax.checkpoint
        def body(progress: Any, _: None) -> tuple[Any, None]:
            return lax.cond(
                progress[1], lambda p: p, partial(_one_iteration, step, invariants), progress
            ), None

        return lax.scan(body, progress, length=cap)[0]

    return jax.jvp(in_fixed_length, primals, tangents)


def hoisted(fn: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """`fn` for arguments like these, with whatever does not depend on them computed now."""
    rest, invariants = _hoist_invariants(fn, *args)
    return partial(rest, invariants)


def _hoist_invariants(fn: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], list[Any]]:
    """Split `fn` into what does not depend on its arguments, and a function of that and them."""
    graph, constants, result = trace(fn, *args)
    varying = graph.inputs[: len(graph.inputs) - len(constants)]
    inside = graph.descendants(varying)
    inside.update(var for op in graph.ops if op.name in _FREE for var in op.outputs)
    outside = set(range(len(graph.types))) - inside
    fixed = sorted(graph.ancestors(graph.outputs, stop=outside) & outside)
    products = {
        op.outputs[0]: partial(_sum_of_products, op)
        for op in graph.ops
        if _is_small_product(graph, op)
    }

    def rest(invariants: list[Any], *args: Any) -> Any:
        given = dict(zip([*fixed, *varying], invariants + jax.tree.leaves(args), strict=True))
        return jax.tree.unflatten(
            jax.tree.structure(result), graph.evaluate(given, graph.outputs, products)
        )

    closure = dict(zip(graph.inputs[len(varying) :], constants, strict=True))
    return rest, graph.evaluate(closure, fixed)


def _is_small_product(graph: Graph, op: Op) -> bool:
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
