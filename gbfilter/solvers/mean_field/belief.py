"""A Gaussian with independent entries, and its variances after a sparse linear map."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.numerics.roots import safe_sqrt, variances
from gbfilter.program.sites import Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Moments

_COLOURS_AT_ONCE = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Colours:
    """A colour for each input of a function, such that no output depends on two of one colour."""

    of: Int[Array, " n"]
    count: int = field(metadata={"static": True})

    def variances(self, tangent: Callable[[Array], Array], scale: Array) -> Array:
        """The variance of each output of a linear map, when its inputs have these scales."""
        width = min(self.count, _COLOURS_AT_ONCE)
        batches = jnp.arange(-(-self.count // width) * width).reshape(-1, width)

        def add(total: Array, batch: Array) -> tuple[Array, None]:
            images = jax.vmap(tangent)(jnp.where(self.of == batch[:, None], scale, 0.0))
            return total + jnp.sum(images**2, axis=0), None

        return lax.scan(add, jnp.zeros_like(tangent(scale)), batches)[0]


class Independent(NamedTuple):
    """`mean + scale * u`, for white `u`. `colours` serves the large sites that it must report."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    colours: dict[str, Colours]

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """The moments of the site, linearised at the mean."""
        if span := stage.layout.spans(stage.layout.state).get(site.value):
            variance = self.variance[span]
            return Moments(self.mean[span], variance, jnp.diag(variance) if covariance else None)
        read, scale = partial(stage.read, site), safe_sqrt(self.variance)
        if site.name in self.colours and not covariance:
            mean, tangent = jax.linearize(read, self.mean)
            return Moments(mean, self.colours[site.name].variances(tangent, scale))
        root = jax.jacrev(read)(self.mean) * scale
        return Moments(read(self.mean), variances(root), root @ root.T if covariance else None)

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Independent draws."""
        return self.mean + safe_sqrt(self.variance) * jax.random.normal(
            key, (count, len(self.mean))
        )
