"""One row of a sample site whose entries are independent along an axis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from gbfilter.compat.numpyro_distributions import MIXING_FIELD, with_batch_shape
from gbfilter.graph.flat import Graph, Var
from gbfilter.graph.rowwise import Shape
from gbfilter.program.densities.families import (
    Family,
    FlatFamily,
    GaussianFamily,
    MixtureFamily,
    OtherFamily,
)
from gbfilter.program.sites import Site

_EVENT_DIMS = {"scale": 0, "cov_diag": 1, "scale_tril": 2, "covariance_matrix": 2, "cov_factor": 2}


class Part(NamedTuple):
    """An input of the site, the axis that it has for the site's, and whether it varies along it."""

    var: Var
    axis: int | None
    varies: bool


class SiteRow(NamedTuple):
    """A site without one of its axes. `parts` are its parameters, and then any data."""

    site: Site
    parts: list[Part]

    @property
    def inputs(self) -> list[tuple[Var, int | None]]:
        """Each part with the axis to take a row along, or with None if it is needed whole."""
        return [(var, axis if varies else None) for var, axis, varies in self.parts]

    def filled(self, fetch: Callable[[Var, int | None], Any]) -> Site:
        """The site with arrays. `fetch(var, axis)` gives a row, or with no axis the whole."""
        values = [fetch(var, axis) for var, axis in self.inputs]
        values = [
            x if p.axis is None else jnp.squeeze(x, p.axis)
            for x, p in zip(values, self.parts, strict=True)
        ]
        count = len(self.site.params)
        return replace(self.site, params=tuple(values[:count]), data=(*values[count:], None)[0])


def longest_first(site: Site) -> list[int]:
    """A site's batch axes, in the order in which to try them as its axis of time."""
    batch = site.distribution.batch_shape
    return sorted(range(len(batch)), key=lambda axis: -batch[axis])


def site_row(graph: Graph, site: Site, axis: int, sizes: Shape = ()) -> SiteRow:
    """One row along a batch axis of a site. Axes of any `sizes` take its place."""
    family = site.distribution
    depth = len(family.batch_shape) - axis  # counted from the batch's last axis
    assert depth > 0, "the entries of an event are not independent"
    row, depths = _family_of_row(family, axis, depth, sizes)
    parts = []
    for var, own in zip(site.params, depths, strict=True):
        shape = graph.types[var].shape
        position = len(shape) - own if len(shape) >= own else None
        varies = position is not None and shape[position] == family.shape[axis]
        parts.append(Part(var, position, varies))
    if site.data is not None:
        parts.append(Part(graph.producers[site.data].inputs[0], axis, True))
    moved = len(sizes) - 1
    plates = tuple((name, own + moved * (own > axis)) for name, own in site.plates if own != axis)
    return SiteRow(replace(site, family=row, plates=plates), parts)


def _family_of_row(family: Family, axis: int, depth: int, sizes: Shape) -> tuple[Family, list[int]]:
    """The family, and how far from each parameter's last axis the site's axis lies."""
    family = replace(family, shape=family.shape[:axis] + sizes + family.shape[axis + 1 :])
    if isinstance(family, GaussianFamily):
        return family, [depth + family.event_dim, *(depth + _EVENT_DIMS[x] for x in family.form)]
    if isinstance(family, MixtureFamily):
        core, depths = _family_of_row(family.core, axis, depth, sizes)
        assert isinstance(core, GaussianFamily)
        return replace(family, core=core), [*depths, depth]
    if isinstance(family, FlatFamily):
        return family, []
    assert isinstance(family, OtherFamily)
    marked = family.tree.unflatten(_AxisDepth() for _ in family.plain)
    leaves, tree = jax.tree.flatten(_distribution_of_row(marked, depth, sizes))
    depths = [leaf.depth for leaf, plain in zip(leaves, family.plain, strict=True) if plain is None]
    return replace(family, tree=tree), depths


@dataclass
class _AxisDepth:
    depth: int = 0


def _distribution_of_row(whole: Any, depth: int, sizes: Shape) -> Any:
    """NumPyro keeps shapes apart from the parameters, so each nested part loses the axis too."""
    shape = whole.batch_shape
    if len(shape) >= depth:
        own = len(shape) - depth
        shape = shape[:own] + (sizes if shape[own] > 1 else (1,) * len(sizes)) + shape[own + 1 :]
    row = with_batch_shape(whole, shape)
    for name in type(whole).gather_pytree_data_fields():

        def visit(part: Any, name: str = name) -> Any:
            if isinstance(part, dist.Distribution):
                return _distribution_of_row(
                    part, depth + _extra_batch_axes(whole, name, part), sizes
                )
            # A subclass may be built from other arguments than the fields that it keeps.
            tables = [getattr(x, "arg_constraints", None) for x in (whole, *type(whole).__mro__)]
            constraint = next((x[name] for x in tables if isinstance(x, dict) and name in x), None)
            if constraint is None or dist.constraints.is_dependent(constraint):
                return _AxisDepth(depth + whole.event_dim)
            return _AxisDepth(depth + constraint.event_dim)

        if name in vars(whole):
            vars(row)[name] = jax.tree.map(
                visit, vars(whole)[name], is_leaf=lambda x: isinstance(x, dist.Distribution)
            )
    return row


def _extra_batch_axes(whole: Any, name: str, part: Any) -> int:
    """The batch axes that a nested distribution has to the right of the outer one's."""
    if name == MIXING_FIELD or isinstance(whole, dist.TransformedDistribution):
        return 0
    if (more := len(part.batch_shape) - len(whole.batch_shape)) > 0:
        return more
    # A part may have the larger event, as the Dirichlet inside a Beta has.
    return max(whole.event_dim - part.event_dim, 0) + (name == "_component_distribution")
