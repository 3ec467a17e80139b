"""Integrals of positive functions, in logarithms."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(96)


def log_integral(log_fn: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """By Gauss-Legendre. `log_fn` gets the nodes on a new last axis.

    The limits are not differentiated, so each must be fixed or lie where the integrand vanishes.
    """
    low, high = (lax.stop_gradient(limit)[..., None] for limit in (low, high))
    half = (high - low) / 2
    return logsumexp(log_fn(low + half * (1 + _NODES)) + jnp.log(half) + np.log(_WEIGHTS), axis=-1)


def stretched_grid(centre: Array, width: Array) -> tuple[Array, Array]:
    """Trapezoid nodes that are dense within `width` of `centre`, and their log weights."""
    steps, spacing = np.linspace(-5, 5, 65, retstep=True)
    centre, width = (lax.stop_gradient(x)[..., None] for x in jnp.broadcast_arrays(centre, width))
    return centre + width * np.sinh(steps), jnp.log(width * spacing * np.cosh(steps))
