"""Placeholders stand in a graph for values given later: draws, data, the carry and the time."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from gbfilter.errors import ModelError
from gbfilter.graph.flat import Graph
from gbfilter.program.sites import Kind, Row, Site

_placeholder_p = core.Primitive("placeholder")
_placeholder_p.def_abstract_eval(lambda *_, shape, dtype: jax.core.ShapedArray(shape, dtype))
_unavailable_p = core.Primitive("unavailable")
_unavailable_p.def_abstract_eval(lambda _, shape, dtype, reason: jax.core.ShapedArray(shape, dtype))


def placeholder(like: Any, *inputs: Any) -> Array:
    """A value of this type with no definition. At least one input must be a tracer."""
    return _placeholder_p.bind(*inputs, shape=tuple(like.shape), dtype=like.dtype)


def unavailable(like: Any, reason: str, anchor: Array) -> Array:
    """A value that a program may be handed, but is refused for using. `anchor` is any tracer."""
    return _unavailable_p.bind(anchor, shape=tuple(like.shape), dtype=like.dtype, reason=reason)


def check_available(graph: Graph) -> None:
    """Raise if anything that was recorded depends on an `unavailable` value."""
    for op in graph.ops:
        if op.name == "unavailable" and op.outputs[0] in graph.ancestors(graph.outputs):
            raise ModelError(op.params["reason"])


def array_type(shape: tuple[int, ...], discrete: bool = False) -> jax.ShapeDtypeStruct:
    """Integers or floats, in the working precision."""
    return jax.ShapeDtypeStruct(shape, jnp.result_type(int if discrete else float))


def with_placeholders(site: Site, anchor: Array) -> Site:
    """A sample site with placeholders for its value, and for the data that it comes with."""
    family, data = site.distribution, site.data
    if site.kind is Kind.OBSERVED:
        data = placeholder(array_type(family.shape), data, anchor)
    like = array_type(family.shape, family.discrete)
    value = placeholder(like, *site.params, anchor if data is None else data)
    return replace(site, value=value, data=data)


def output_row(current: Array, length: int, anchor: Array) -> Row:
    """An output of the step, with a placeholder for the array of its values at all steps."""
    stacked = jax.ShapeDtypeStruct((length, *current.shape), current.dtype)
    return Row(placeholder(stacked, anchor), current)


def row_at(series: Array, time: Array) -> Row:
    """One row of an array that the loop runs over."""
    current = lax.dynamic_index_in_dim(series, time, 0, False, allow_negative_indices=False)
    return Row(series, current)
