"""The parameters as one unconstrained vector, called a position, with their prior."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from gbfilter.compat.numpyro_messages import without_validation
from gbfilter.errors import ModelError
from gbfilter.graph.on_host import interpreted
from gbfilter.program.densities.families import is_real
from gbfilter.program.priors import Chosen, Priors
from gbfilter.program.sites import Site
from gbfilter.runtime.random_keys import as_keys, numpy_generator

CANDIDATES = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Positions:
    """The map from a position to the parameters. Use it in the working precision."""

    priors: Priors
    optimising: bool = field(metadata={"static": True})
    """Whether `numpyro.param` sites are in the vector. If not, they keep their initial values."""

    def unpack(self, position: Any) -> tuple[Chosen, Array, Array]:
        """The values at a position, their log prior, and the log Jacobian."""
        start, log_prior, jacobian = 0, jnp.zeros(()), jnp.zeros(())

        def choose(site: Site, prior: Any, initial: Array | None) -> Array:
            nonlocal start, log_prior, jacobian
            if initial is not None and not self.optimising:
                return initial
            transform = biject_to(prior.support)
            shape = transform.inverse_shape(prior.shape())
            free = position[start : start + math.prod(shape)].reshape(shape)
            value, start = transform(free), start + free.size
            log_prior += jnp.sum(prior.log_prob(value))
            jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
            return value

        return self._walk(choose), log_prior, jacobian

    def values_at(self, position: np.ndarray) -> Chosen:
        """The parameters at a position, and the functions of them, as NumPy arrays."""
        return interpreted(_chosen, self, position)

    def position_of(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `values_at`. A value on a bound is moved just inside it."""
        found = interpreted(
            _position_of, self, {k: np.asarray(x, float) for k, x in values.items()}
        )
        return np.nan_to_num(found, posinf=30.0, neginf=-30.0)

    def unbounded(self) -> np.ndarray:
        """Which entries are a parameter's own value, and so are in the units of the data."""
        return interpreted(_unbounded, self)

    def draw(self, key: Array, fallback: bool = True) -> Array:
        """A position from the prior; or, as a `fallback` for an improper one, near 0."""
        parts = [jnp.zeros(0)]

        def choose(site: Site, prior: Any, initial: Array | None) -> Array:
            transform, own_key = biject_to(prior.support), jax.random.fold_in(key, len(parts))
            try:
                value = prior.sample(own_key) if initial is None else initial
            except NotImplementedError:
                if not fallback:
                    raise ModelError(
                        f"The prior of {site.name!r} cannot be sampled. Give it a proper one."
                    ) from None
                shape = transform.inverse_shape(prior.shape())
                value = transform(jax.random.uniform(own_key, shape, minval=-2, maxval=2))
            if initial is None or self.optimising:
                parts.append(jnp.ravel(transform.inv(value)))
            return value

        self._walk(choose)
        return jnp.concatenate(parts)

    def candidates(self, key: Array) -> np.ndarray:
        """Draws from the prior, then as many scattered far wider in case the data is not there."""
        rng = numpy_generator(key)
        keys = rng.integers(2**32, size=(CANDIDATES, 2), dtype=np.uint32)
        drawn = interpreted(_drawn, self, keys, rng=rng)
        widths = np.maximum(np.linspace(-6, 6, CANDIDATES), 0)[:, None]
        own, shared = rng.normal(size=drawn.shape), rng.normal(size=(CANDIDATES, 1))
        # Wrong units move all scales together.
        return np.where(np.isfinite(drawn), drawn, 0.0) + widths * (own / 3 + shared)

    def _walk(self, choose: Any) -> Chosen:
        with without_validation():
            return self.priors.walk(choose)


def _chosen(positions: Positions, position: Array) -> Chosen:
    return positions.unpack(position)[0]


def _position_of(positions: Positions, values: dict[str, Array]) -> Array:
    parts = []

    def choose(site: Site, prior: Any, initial: Array | None) -> Array:
        parts.append(jnp.ravel(biject_to(prior.support).inv(values[site.name])))
        return values[site.name]

    positions._walk(choose)
    return jnp.concatenate(parts)


def _drawn(positions: Positions, keys: Array) -> Array:
    return jax.vmap(positions.draw)(as_keys(keys))


def _unbounded(positions: Positions) -> np.ndarray:
    found: list[bool] = []

    def choose(site: Site, prior: Any, initial: Array | None) -> Array:
        if initial is None or positions.optimising:
            shape = biject_to(prior.support).inverse_shape(prior.shape())
            found.extend([is_real(prior.support)] * math.prod(shape))
        return jnp.zeros(site.distribution.shape)

    positions._walk(choose)
    return np.array(found, bool)
