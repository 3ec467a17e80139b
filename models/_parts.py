"""Pieces that the zoo's programs share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

Setting = Any
"""A number or an array; or a distribution, to make it a static site."""


def settings(**given: Setting) -> list[Any]:
    """The value of each setting."""
    return [
        numpyro.sample(name, value) if isinstance(value, dist.Distribution) else value
        for name, value in given.items()
    ]


def vector(name: str, mean: Array, scale: Any, obs: Any = None) -> Array:
    """A site with independent Gaussian noise, or with none if `scale` is None."""
    if scale is None:
        return numpyro.deterministic(name, mean)
    return numpyro.sample(name, dist.Normal(jnp.asarray(mean), scale).to_event(1), obs=obs)


def runge_kutta(tendency: Callable[[Array], Array], x: Array, dt: float, count: int) -> Array:
    """`count` steps of the classical fourth-order method."""

    def advance(x: Array, _: None) -> tuple[Array, None]:
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4), None

    return (advance(x, None) if count == 1 else lax.scan(advance, x, length=count))[0]
