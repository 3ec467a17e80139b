"""Evaluate part of a graph with NumPy.

Outside `jit`, JAX compiles each operation for each new shape, which takes about 20 ms. For the few
small operations that surround a filter, that would be most of a first call's time.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from scipy import special

from gbfilter.graph.flat import Graph, Op, Values, Var, from_jaxpr, trace


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _iota(*, shape: Any, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _reshape(x: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _pad(x: Any, value: Any, *, padding_config: Any) -> Any:
    return np.pad(x, [widths[:2] for widths in padding_config], constant_values=value)


def _cumsum(x: Any, *, axis: int, reverse: bool) -> Any:
    return np.flip(np.flip(x, axis).cumsum(axis), axis) if reverse else x.cumsum(axis)


def _takes_rows(graph: Graph, op: Op) -> bool:
    """Whether a `gather` is `x[rows]`, for a vector of rows that it clips."""
    shape, indices, result = (graph.types[var].shape for var in (*op.inputs, *op.outputs))
    numbers = op.params["dimension_numbers"]
    along_rows = numbers.collapsed_slice_dims == numbers.start_index_map == (0,)
    whole = len(indices) == 2 and result == (indices[0], *shape[1:])
    clips = op.params["mode"].name in ("CLIP", "PROMISE_IN_BOUNDS")
    return along_rows and whole and clips and 0 not in numbers.offset_dims


def _shift_right(x: Any, bits: Any) -> Any:
    unsigned = f"u{x.itemsize}"
    return x.view(unsigned) >> bits.view(unsigned)


def _ignoring_params(fn: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *inputs, **_: fn(*inputs)


_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "logistic": special.expit,
    "erf": special.erf,
    "erf_inv": special.erfinv,
    "pow": np.power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sign": np.sign,
    "tan": np.tan,
    "atan": np.arctan,
    "atanh": np.arctanh,
    "sqrt": np.sqrt,
    "square": np.square,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "is_finite": np.isfinite,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "shift_right_logical": _shift_right,
    "copy": np.asarray,
    "stop_gradient": np.asarray,
    "convert_element_type": np.asarray,  # every result is cast to the operation's type
}

RULES: dict[str, Callable[..., Any]] = {
    **{name: _ignoring_params(fn) for name, fn in _ELEMENTWISE.items()},
    "literal": lambda value: value,
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases),
    "pad": _pad,
    "cumsum": _cumsum,
    "gather": lambda x, rows, **_: x.take(rows[:, 0], 0, mode="clip"),
    "unstack": lambda x, axis: np.moveaxis(x, axis, 0),
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
    "qr": lambda x, full_matrices, **_: np.linalg.qr(x, "complete" if full_matrices else "reduced"),
    "integer_pow": lambda x, y: x**y,
    "reduce_sum": lambda x, axes, **_: x.sum(axes),
    "reduce_max": lambda x, axes, **_: x.max(axes),
    "reduce_min": lambda x, axes, **_: x.min(axes),
    "reduce_and": lambda x, axes: np.bitwise_and.reduce(x, axes),
    "reduce_or": lambda x, axes: np.bitwise_or.reduce(x, axes),
}
"""NumPy's version of each primitive, from the primitive's inputs and parameters."""


# The primitives whose rules give a sequence of results.
_SEVERAL_RESULTS = ("unstack", "qr")


def can_evaluate(graph: Graph, targets: Iterable[Var]) -> bool:
    """Whether NumPy alone computes these values from the graph's inputs, as JAX does."""
    return all(_has_rule(graph, op) for op in graph.ops_for(targets))


def _has_rule(graph: Graph, op: Op) -> bool:
    dtypes = [graph.types[var].dtype for var in (*op.inputs, *op.outputs)]
    real = all(isinstance(x, np.dtype) and x.kind in "biuf" for x in dtypes)
    if op.name not in RULES or not real or op.params.get("pivoting") or "rewritten" in op.params:
        return False
    if op.name == "gather":
        return _takes_rows(graph, op)
    if op.name == "pad":
        config = op.params["padding_config"]
        return bool(config) and all(min(x[:2]) >= 0 and x[2] == 0 for x in config)
    if op.name == "bitcast_convert_type":
        return bool(dtypes[0].itemsize == dtypes[1].itemsize)
    # The two differ in how they divide integers, and in the integers that they make of NaN.
    to_integer = dtypes[-1].kind in "iu"
    return not (to_integer and (op.name == "div" or any(x.kind == "f" for x in dtypes)))


def evaluate_on_host(graph: Graph, given: Values, targets: Sequence[Var]) -> list[Any]:
    """`graph.evaluate` on concrete values. JAX runs any operation that NumPy has no rule for."""
    return _run(_host_ops(graph, tuple(given), tuple(targets)), given, targets)


@lru_cache(maxsize=1024)
def _host_ops(graph: Graph, given: tuple[Var, ...], targets: tuple[Var, ...]) -> list[Op]:
    return [_in_numpy(graph, op) for op in graph.ops_for(targets, set(given))]


def interpreted(fn: Callable[..., Any], *args: Any, rng: np.random.Generator | None = None) -> Any:
    """`fn(*args)` as NumPy arrays. It is traced once for each type of arguments, and not compiled.

    With `rng`, the random numbers that it asks of JAX come from that instead.
    """
    leaves, tree = jax.tree.flatten(args)
    graph, constants, result = _traced(fn, tree, tuple(map(jax.typeof, leaves)), rng is not None)
    given = dict(zip(graph.inputs, [*leaves, *constants], strict=True)) | {_GENERATOR: rng}
    return result.unflatten(np.array(x)[()] for x in _run(graph.ops, given, graph.outputs))


_GENERATOR: Var = -1


@lru_cache(maxsize=256)
def _traced(fn: Callable[..., Any], tree: Any, types: Any, draws: bool) -> tuple[Graph, Any, Any]:
    abstract = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    graph, constants, result = trace(fn, *tree.unflatten(abstract))
    if draws:
        graph = replace(graph, ops=tuple(_drawn_by_numpy(graph, op) for op in graph.ops))
    ops = tuple(_in_numpy(graph, op) for op in graph.ops_for(graph.outputs))
    return replace(graph, ops=ops), constants, jax.tree.structure(result)


def _drawn_by_numpy(graph: Graph, op: Op) -> Op:
    """The operation with the generator in place of its key, if it is one that draws numbers."""

    def bits(rng: np.random.Generator) -> list[Any]:
        like = graph.types[op.outputs[0]]
        return [rng.integers(2 ** op.params["bit_width"], size=like.shape, dtype=like.dtype)]

    def gamma(rng: np.random.Generator, shape: Any) -> list[Any]:
        # A draw for a larger shape, scaled down, stays finite in logarithms.
        size = graph.types[op.outputs[0]].shape
        logs = np.log(rng.gamma(np.abs(shape) + 1, size=size)) - rng.exponential(size=size) / shape
        return [logs if op.params["log_space"] else np.exp(logs)]

    rules: dict[str, Any] = {"random_bits": bits, "random_gamma": gamma}
    if op.name not in rules:
        return op
    return Op("draw", (_GENERATOR, *op.inputs[1:]), op.outputs, rules[op.name])


def _in_numpy(graph: Graph, op: Op) -> Op:
    """The operation with NumPy's rule as its `apply`, if there is one."""
    if op.name == "custom_jvp_call":
        body, constants = from_jaxpr(op.params["call_jaxpr"])

        def call(*inputs: Any) -> list[Any]:
            given = dict(zip(body.inputs, [*inputs, *constants], strict=True))
            return evaluate_on_host(body, given, body.outputs)

        return Op(op.name, op.inputs, op.outputs, call)
    if op.name == "draw" or not _has_rule(graph, op):
        return op
    rule, dtype = partial(RULES[op.name], **op.params), graph.types[op.outputs[0]].dtype

    def apply(*inputs: Any) -> list[Any]:
        found = rule(*map(np.asarray, inputs))
        return [np.asarray(x, dtype) for x in (found if op.name in _SEVERAL_RESULTS else [found])]

    return Op(op.name, op.inputs, op.outputs, apply)


def _run(ops: Sequence[Op], given: Values, targets: Sequence[Var]) -> list[Any]:
    values = dict(given)
    with np.errstate(all="ignore"):
        for op in ops:
            results = op.apply(*[values[var] for var in op.inputs])
            values.update(zip(op.outputs, results, strict=True))
    return [values[var] for var in targets]
