"""Guard the program's own arithmetic where a step's noise is zero, or is lost in rounding.

Both happen in continuous time, over an interval that is zero or very short. The operations keep
their names, and their values up to rounding, so the proofs about them still hold.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp

from gbfilter.graph.flat import Graph, Op
from gbfilter.graph.primitives import REARRANGEMENTS
from gbfilter.numerics.roots import covariance_difference
from gbfilter.program.densities.families import GaussianFamily
from gbfilter.program.sites import Kind, Recording

# What may be done to a difference of covariances on its way to a site.
_LINEAR = REARRANGEMENTS | {
    *("add", "mul", "div", "dot_general", "select_n", "copy", "convert_element_type"),
    "placeholder",
}


def guard_spreads(graph: Graph, recording: Recording) -> Graph:
    """Give roots a derivative at 0, and clear differences of covariances of their rounding.

    A root of the state in a mean is left alone, since a solver must not take it for a constant.
    """
    sites = recording.sites
    spreads = [var for s in sites if s.gaussian or s.heavy_tailed for var in s.params[1:]]
    draws = [site.value for site in sites if site.kind is Kind.LATENT]
    draws += [leaf.before for leaf in recording.loop.carry if leaf.after != leaf.before]
    in_means = graph.descendants(draws) - graph.ancestors(spreads, stop=draws)
    covariances = [
        site.params[1]
        for site in sites
        if isinstance(site.family, GaussianFamily) and site.family.form == ("covariance_matrix",)
    ]
    others = {var for var, op in graph.producers.items() if op.name not in _LINEAR}
    terms = graph.ancestors(covariances, stop=others.union(draws))

    def guarded(op: Op) -> Op:
        if op.name not in ("sqrt", "pow", "sub") or not graph.is_floating(op.outputs[0]):
            return op
        if op.name != "sub" and op.outputs[0] not in in_means:
            return replace(op, apply=partial(_root, op.apply))
        if op.name == "sub" and op.outputs[0] in terms:
            params = {**op.params, "rewritten": True}
            return replace(op, apply=partial(_difference, op.apply), params=params)
        return op

    return replace(graph, ops=tuple(map(guarded, graph.ops)))


def _root(apply: Callable[..., Sequence[Any]], base: Any, *exponent: Any) -> Sequence[Any]:
    """`sqrt` or `pow`, whose infinite slope at 0 would make NaN of a base that stays at 0."""
    steep = (base == 0) & ((exponent[0] > 0) & (exponent[0] < 1) if exponent else True)
    (result,) = apply(jnp.where(steep, jnp.ones_like(base), base), *exponent)
    return [jnp.where(steep, jnp.zeros_like(result), result)]


def _difference(apply: Callable[..., Sequence[Any]], first: Any, second: Any) -> Sequence[Any]:
    (result,) = apply(first, second)
    if jnp.ndim(result) < 2 or result.shape[-1] != result.shape[-2] or not result.size:
        return [result]
    return [covariance_difference(*jnp.broadcast_arrays(first, second)).astype(result.dtype)]
