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


def regression(y: Any, x: Any, given: Setting = None) -> Array:
    """The effect at each step of the regressors `x`, with `coefficients` of a vague prior."""
    if x is None:
        return jnp.zeros(jnp.shape(y))
    x = jnp.reshape(x, (len(x), -1))
    sizes = jnp.sqrt(jnp.mean(x**2, axis=0))
    scale = 100 * jnp.multiply.outer(
        1 / jnp.where(sizes > 0, sizes, 1.0), jnp.sqrt(jnp.nanmean(jnp.square(y), axis=0))
    )
    return x @ setting("coefficients", given, lambda: dist.Normal(0.0, scale).to_event())
