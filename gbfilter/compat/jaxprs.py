"""Read JAX's traced programs (jaxprs), and the derivative rules that their operations carry."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from jax.extend import core

TRANSPARENT_CALLS = frozenset({"jit", "closed_call", "remat2"})
"""The primitives that compute just what their bodies do."""

_JAX = Path(jax.__file__).parent
JAX_SOURCE = f"{_JAX / '_src'}{os.sep}"
"""The folder of JAX's own functions."""
JAX_FIXED_RULES = (str(_JAX / "_src" / "scipy"), str(_JAX / "experimental" / "ode.py"))
"""Where JAX writes derivative rules itself. Elsewhere, as in `custom_root`, it wraps a user's."""


def open_jaxpr(jaxpr: Any) -> Any:
    """The jaxpr with the equations. Some versions of JAX wrap it together with its constants."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else getattr(jaxpr, "jaxpr", jaxpr)


def is_jaxpr(value: Any) -> bool:
    """Whether a value is a jaxpr, with or without its constants."""
    return isinstance(open_jaxpr(value), core.Jaxpr)


def constants_of(jaxpr: Any) -> Sequence[Any]:
    """The arrays that a jaxpr closed over."""
    return getattr(jaxpr, "consts", ())


def input_types(jaxpr: Any) -> list[Any]:
    """The shape and dtype of each of a jaxpr's inputs."""
    return [var.aval for var in open_jaxpr(jaxpr).invars]


def output_types(jaxpr: Any) -> list[Any]:
    """The shape and dtype of each of a jaxpr's outputs."""
    return [var.aval for var in open_jaxpr(jaxpr).outvars]


def jaxpr_of(traced: Any) -> Any:
    """The jaxpr in a result of `jax.jit(fn).trace`."""
    return traced.jaxpr


def call_body(params: Any) -> Any:
    """The jaxpr that one of the `TRANSPARENT_CALLS` runs, from the operation's parameters."""
    return params.get("jaxpr") or params["call_jaxpr"]


def bind(primitive: core.Primitive, params: Any, *inputs: Any) -> Sequence[Any]:
    """The results of a primitive, given its parameters as a jaxpr holds them."""
    result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]


def function_name(jaxpr: Any) -> str:
    """The name of the function that a jaxpr was traced from."""
    return str(open_jaxpr(jaxpr).debug_info.func_name)


def source_location(jaxpr_or_rule: Any) -> str:
    """The name, file and line of the function behind a jaxpr or a derivative rule."""
    return str(open_jaxpr(jaxpr_or_rule).debug_info.func_src_info)


def jvp_rule(params: Any) -> Any:
    """The derivative rule among the parameters of a `custom_jvp_call`."""
    return params["jvp_jaxpr_fun"]


def vjp_rule(params: Any) -> Any:
    """The backward rule among the parameters of a `custom_vjp_call`."""
    return params["bwd"]


def rule_function(rule: Any) -> Any:
    """The function in a `jvp_rule`. It is the same object in every trace of a jitted function."""
    return rule.f


def trace_jvp_rule(rule: Any, zero_tangents: Sequence[bool]) -> Any:
    """A tuple that starts with the jaxpr of a `jvp_rule`, given which tangents are zero."""
    return rule.call_wrapped(*zero_tangents)
