"""Evaluate part of a graph with NumPy.

Outside `jit`, JAX compiles each operation for each new shape, which takes about 20 ms. For the few
small operations that surround a filter, that would be most of a first call's time.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from gbfilter.graph.flat import Graph, Op, Values, Var


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _iota(*, shape: Any, dimension: int, **_: Any) -> Any:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _reshape(x: Any, *, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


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
    "logistic": expit,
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
    "integer_pow": lambda x, y: x**y,
    "reduce_sum": lambda x, axes, **_: x.sum(axes),
    "reduce_and": lambda x, axes: np.bitwise_and.reduce(x, axes),
    "reduce_or": lambda x, axes: np.bitwise_or.reduce(x, axes),
}
"""NumPy's version of each primitive, from the primitive's inputs and parameters."""


def can_evaluate(graph: Graph, targets: Iterable[Var]) -> bool:
    """Whether NumPy computes these values from the graph's inputs as JAX does."""
    needed = graph.ancestors(targets).intersection(graph.producers)
    return all(_has_rule(graph, graph.producers[var]) for var in needed)


def _has_rule(graph: Graph, op: Op) -> bool:
    dtypes = [graph.types[var].dtype for var in (*op.inputs, *op.outputs)]
    real = all(isinstance(x, np.dtype) and x.kind in "biuf" for x in dtypes)
    if op.name not in RULES or not real:
        return False
    # The two differ in how they divide integers, and in the integers that they make of NaN.
    to_integer = dtypes[-1].kind in "iu"
    return not (to_integer and (op.name == "div" or any(x.kind == "f" for x in dtypes)))


def evaluate_on_host(graph: Graph, given: Values, targets: Sequence[Var]) -> list[Any]:
    """`graph.evaluate` on concrete values, for targets that it `can_evaluate`."""
    rules = {var: partial(_apply, op, graph.types[var]) for var, op in graph.producers.items()}
    with np.errstate(all="ignore"):
        return graph.evaluate(given, targets, rules)


def _apply(op: Op, like: jax.ShapeDtypeStruct, *inputs: Any) -> np.ndarray:
    return np.asarray(RULES[op.name](*map(np.asarray, inputs), **op.params), like.dtype)
