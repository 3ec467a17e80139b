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


def setting(name: str, given: Setting, default: Callable[[], Any]) -> Any:
    """A setting's value. If none is given, it is a static site with the `default` prior."""
    (value,) = settings(**{name: default() if given is None else given})
    return jnp.asarray(value)


def flat(name: str, shape: tuple[int, ...] = ()) -> Array:
    """A site about which nothing is known."""
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def one_series(y: Any) -> Array:
    """`y` as a vector, which may be given as a table of one column."""
    if jnp.shape(y)[1:] not in ((), (1,)):
        raise ValueError(
            f"This model is for one series, but `y` has the shape {jnp.shape(y)}. Pass one column, "
            "or use `Filter.run_many` or `varmax`."
        )
    return jnp.ravel(jnp.asarray(y, float))


def num_series(y: Any) -> int:
    """The number of columns of `y`."""
    if jnp.ndim(y) != 2:
        raise ValueError(f"`y` needs a column for each series, but has the shape {jnp.shape(y)}.")
    return jnp.shape(y)[1]


def spread_of(y: Any) -> Array:
    """Each series' standard deviation, by which a default prior takes the data's units."""
    spread = jnp.nanstd(jnp.asarray(y, float), axis=0)
    return jnp.where(spread > 0, spread, 1.0)


def lag_matrices(name: str, given: Any, lags: int, size: int) -> Array:
    """A setting that holds a square matrix for each lag."""
    if jnp.size(given := jnp.asarray(given)) != lags * size**2:
        raise ValueError(
            f"`{name}` has the shape {given.shape}, and `order` asks for {lags} matrices of "
            f"{size} by {size}. Make the two agree."
        )
    return given.reshape(lags, size, size)
