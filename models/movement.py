"""Movement in continuous time, seen at irregular times."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import flat


def correlated_walk(y: Any, dt: Any, *, sd: Any = None) -> None:
    """A `position` whose `velocity` forgets itself, as an animal's does (Johnson and others, 2008).

    The parameters are `timescale`, over which the velocity's correlation falls by a factor of e;
    `speed`, its standard deviation along each axis; and the fixes' `noise`. The position starts
    flat, and the velocity stationary.

    Args:
        y: The fixes, with a column for each axis, all in one unit of length.
        dt: The time before each fix. It may be 0, and the first makes no difference.
        sd: A factor on `noise` for each fix, or for each of its entries.

    Examples:
        >>> import jax, gbfilter as gb
        >>> params = {"timescale": 1e6, "speed": 10.0, "noise": 0.001}
        >>> flt = gb.Filter(gb.models.correlated_walk, params=params)
        >>> result = flt.smooth(jax.random.key(0), [[0.0], [2.0], [8.0]], [0.0, 1.0, 3.0])
        >>> result.mean["velocity"][1].round(2)
        array([2.])
    """
    moves = jnp.sqrt(jnp.nanmean(jnp.diff(y, axis=0) ** 2))
    moves, interval = (jnp.where(x > 0, x, 1.0) for x in (moves, jnp.mean(dt[1:])))
    timescale = numpyro.sample("timescale", dist.HalfCauchy(10 * interval))
    speed = numpyro.sample("speed", dist.HalfNormal(2 * moves / interval))
    noise = numpyro.sample("noise", dist.HalfNormal(moves))

    def step(carry: Any, row: Any) -> tuple[Any, None]:
        (position, before), (y_t, dt_t, sd_t) = carry, row
        elapsed = dt_t / timescale
        spread = speed * _root(-jnp.expm1(-2 * elapsed))
        velocity = numpyro.sample(
            "velocity", dist.Normal(jnp.exp(-elapsed) * before, spread).to_event(1)
        )
        # The distance covered, given the velocities at both ends.
        share = jnp.tanh(elapsed / 2)
        rest = jnp.where(elapsed < 1e-3, elapsed**3 / 12, elapsed - 2 * share)
        moved = dist.Normal(
            position + timescale * share * (before + velocity), speed * timescale * _root(2 * rest)
        )
        position = numpyro.sample("position", moved.to_event(1))
        numpyro.sample("y", dist.Normal(position, noise * sd_t).to_event(1), obs=y_t)
        return (position, velocity), None

    axes = jnp.shape(y)[1:]
    start = (
        flat("position0", axes),
        numpyro.sample("velocity0", dist.Normal(jnp.zeros(axes), speed).to_event(1)),
    )
    scan(step, start, (y, dt, jnp.ones(len(y)) if sd is None else sd))


def _root(x: Array) -> Array:
    """A square root whose gradient is finite where no time has passed."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))
