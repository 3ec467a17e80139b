"""Prove how each value in a graph depends on chosen sources.

The proof is conservative: an operation that is not known to be affine counts as nonlinear.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax.numpy as jnp

from gbfilter.compat import jaxprs
from gbfilter.graph.bounds import unguarded
from gbfilter.graph.flat import Graph, Op, Var, from_jaxpr
from gbfilter.graph.primitives import COMPARISONS, SMOOTH_POINTWISE, is_known


class Dependence(NamedTuple):
    """What a value is computed from. With no `sources` it is known."""

    sources: frozenset[Var] = frozenset()
    nonlinear: frozenset[Var] = frozenset()
    """The sources that it is not affine in."""
    through: frozenset[str] = frozenset()
    """The functions that make it so."""
    rough: frozenset[str] = frozenset()
    """Those of them that are not known to be smooth."""


KNOWN = Dependence()

# Jointly affine in all their floating-point inputs. An index or a predicate is never one of those.
_AFFINE = frozenset(
    {
        *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "fft"),
        *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "pad", "tile", "copy"),
        *("concatenate", "split", "stack", "unstack", "slice", "dynamic_slice", "gather"),
        *("dynamic_update_slice", "scatter", "scatter-add", "scatter-sub", "select_n"),
        *("convert_element_type", "real", "imag", "complex", "conj", "device_put"),
    }
)
# Affine in either input while the other is known.
_PRODUCTS = frozenset({"mul", "dot_general", "conv_general_dilated", "scatter-mul"})
_SMOOTH = {
    *_PRODUCTS,
    *SMOOTH_POINTWISE,
    *("reduce_prod", "cumprod", "cholesky", "triangular_solve", "custom_linear_solve"),
}
# Smooth functions that JAX builds from rough parts.
_SMOOTH_FUNCTIONS = {"logaddexp", "softplus", "hypot", "logit"}
# Rounding to fewer bits than single precision's is too coarse to pass for rounding error.
_FEWEST_BITS = 32


def join(parts: Iterable[Dependence]) -> Dependence:
    """The dependence of a sum."""
    random = [part for part in parts if part.sources]
    if len(random) < 2:
        return random[0] if random else KNOWN
    return Dependence(*(frozenset().union(*fields) for fields in zip(*random, strict=True)))


def propagate(graph: Graph, sources: Iterable[Var]) -> dict[Var, Dependence]:
    """The dependence of every value. A source is not looked behind."""
    return _propagate(graph, {var: Dependence(frozenset({var})) for var in sources})


def _propagate(graph: Graph, given: Mapping[Var, Dependence]) -> dict[Var, Dependence]:
    found = dict.fromkeys(range(len(graph.types)), KNOWN) | dict(given)
    for op in graph.ops:
        inputs = [found[var] for var in op.inputs]
        if any(part.sources for part in inputs):
            for var, result in zip(op.outputs, _through_operation(graph, op, inputs), strict=True):
                found[var] = given.get(var, result)
    return found


def _through_operation(graph: Graph, op: Op, inputs: list[Dependence]) -> list[Dependence]:
    known = is_known(unguarded(op))
    if known and op.name == "cond" and not inputs[0].sources:
        branches = [_through_jaxpr(branch, inputs[1:]) for branch in op.params["branches"]]
        return [join(outputs) for outputs in zip(*branches, strict=True)]
    if known and op.name == "scan":
        return _loop_fixed_point(op.params["jaxpr"], inputs, scan_carry(graph, op))
    if known and op.name == "while" and (outputs := _through_while(op, inputs)):
        return outputs
    result = join(inputs)
    if not (known and is_affine(graph, op, inputs)):
        label = function_label(op)
        smooth = op.name in _SMOOTH or label in _SMOOTH_FUNCTIONS
        rough = result.rough if smooth else result.rough | {label}
        result = Dependence(result.sources, result.sources, result.through | {label}, rough)
    return [result] * len(op.outputs)


def is_affine(graph: Graph, op: Op, inputs: list[Dependence]) -> bool:
    """Whether it is affine in its random inputs, and JAX's derivative of it is its slope."""
    random = [bool(part.sources) for part in inputs]
    random_inputs = list(compress(op.inputs, random))
    dtypes = [graph.types[var].dtype for var in (*random_inputs, *op.outputs)]
    if not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in dtypes):
        return False
    if any(jnp.finfo(graph.types[var].dtype).bits < _FEWEST_BITS for var in op.outputs):
        return False
    match op.name:
        case "scatter-mul" if random[2] and not op.params["unique_indices"]:
            return False  # updates that meet at one index multiply each other
        case "div":
            return not random[1]
        case "triangular_solve":
            return not random[0]
        case "custom_linear_solve":
            return not any(random[: sum(op.params["const_lengths"])]) and _is_direct_solve(op)
        case "integer_pow":
            return bool(op.params["y"] == 1)
    return op.name in _AFFINE or (op.name in _PRODUCTS and len(random_inputs) == 1)


def _is_direct_solve(op: Op) -> bool:
    """Whether a linear solve is one of JAX's own, and does not iterate to a tolerance.

    JAX differentiates any other by trusting that it is linear, and that its transpose is true.
    """
    solve = op.params["jaxprs"].solve
    if jaxprs.JAX_SOURCE not in jaxprs.source_location(solve):
        return False
    count = op.params["const_lengths"].solve
    right_side = [Dependence(frozenset({0}))] * (len(jaxprs.input_types(solve)) - count)
    return not join(_through_jaxpr(solve, [KNOWN] * count + right_side)).nonlinear


def function_label(op: Op) -> str:
    """What to call an operation in a message."""
    if op.name in COMPARISONS:
        return "a comparison"
    if op.name in _PRODUCTS:
        return "a product"
    name = op.params.get("name") or op.caller or op.name
    if op.name == "custom_jvp_call":
        name = jaxprs.function_name(op.params["call_jaxpr"])
    return {"integer_pow": "a power", "div": "a division"}.get(op.name, str(name).lstrip("_"))


def _through_jaxpr(jaxpr: Any, inputs: Sequence[Dependence]) -> list[Dependence]:
    graph, _ = from_jaxpr(jaxpr)
    found = _propagate(graph, dict(zip(graph.inputs, inputs, strict=False)))
    return [found[var] for var in graph.outputs]


def _loop_fixed_point(body: Any, inputs: list[Dependence], carry: slice) -> list[Dependence]:
    """Feed a loop body's leading outputs back to `inputs[carry]` until nothing changes."""
    inputs = list(inputs)
    while True:
        outputs = _through_jaxpr(body, inputs)
        widened = [join(pair) for pair in zip(inputs[carry], outputs, strict=False)]
        if widened == inputs[carry]:
            return widened + outputs[len(widened) :]
        inputs[carry] = widened


def scan_carry(graph: Graph, op: Op) -> slice:
    """Where the carry lies among a scan's inputs."""

    # JAX versions describe a scan's arguments differently, but in all of them the constants and
    # the carry come first and are the ones with no time axis.
    def count_untimed(outer: Sequence[Var], inner: Sequence[Any]) -> int:
        return sum(graph.types[v].ndim == w.ndim for v, w in zip(outer, inner, strict=True))

    body = op.params["jaxpr"]
    end = count_untimed(op.inputs, jaxprs.input_types(body))
    return slice(end - count_untimed(op.outputs, jaxprs.output_types(body)), end)


def _through_while(op: Op, inputs: list[Dependence]) -> list[Dependence] | None:
    """The loop's results, or None if the number of rounds is itself random."""
    split = op.params["cond_nconsts"]
    carry = _loop_fixed_point(
        op.params["body_jaxpr"], inputs[split:], slice(op.params["body_nconsts"], None)
    )
    (predicate,) = _through_jaxpr(op.params["cond_jaxpr"], inputs[:split] + carry)
    return None if predicate.sources else carry
