"""Structural time series."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, settings, vector


def local_level(
    y: Any = None,
    *,
    steps: int | None = None,
    drift: Setting = 0.3,
    noise: Setting = 1.0,
    start_scale: float = 10.0,
) -> None:
    """A random walk, `level`, that is observed with noise as `y`.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        drift: The standard deviation of the level's steps, or a prior for it.
        noise: The standard deviation of the observation noise, or a prior for it.
        start_scale: The prior standard deviation of the initial level, whose mean is 0. Raise it
            for data that is far from 0.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.local_level, jax.random.key(0), 5)
        >>> truth["level"].shape
        (5,)
    """
    drift, noise = settings(drift=drift, noise=noise)

    def step(level: Array, y_t: Any) -> tuple[Array, None]:
        level = numpyro.sample("level", dist.Normal(level, drift))
        numpyro.sample("y", dist.Normal(level, noise), obs=y_t)
        return level, None

    scan(step, numpyro.sample("level0", dist.Normal(0.0, start_scale)), y, length=steps)


def trend_seasonal(
    y: Any = None,
    *,
    steps: int | None = None,
    period: int = 12,
    level_drift: Setting = 0.1,
    slope_drift: Setting = 0.01,
    season_drift: Setting = 0.05,
    noise: Setting = 0.5,
    start_scale: float = 10.0,
) -> None:
    """A `level` with a drifting `slope`, plus a `season` that sums to about 0 over each period.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        period: The number of steps in a season's cycle.
        level_drift: The standard deviation of the level's shocks, or a prior for it.
        slope_drift: The same for the slope.
        season_drift: The same for the season.
        noise: The standard deviation of the observation noise, or a prior for it.
        start_scale: The prior standard deviation of the initial state, whose mean is 0.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.trend_seasonal, jax.random.key(0), 5)
        >>> truth["season"].shape
        (5,)
    """
    level_drift, slope_drift, season_drift, noise = settings(
        level_drift=level_drift, slope_drift=slope_drift, season_drift=season_drift, noise=noise
    )

    def step(carry: Any, y_t: Any) -> tuple[Any, None]:
        level, slope, past = carry
        level = numpyro.sample("level", dist.Normal(level + slope, level_drift))
        slope = numpyro.sample("slope", dist.Normal(slope, slope_drift))
        season = numpyro.sample("season", dist.Normal(-past.sum(), season_drift))
        numpyro.sample("y", dist.Normal(level + season, noise), obs=y_t)
        return (level, slope, jnp.append(season, past[:-1])), None

    start = vector("start", jnp.zeros(period + 1), start_scale)
    scan(step, (start[0], start[1], start[2:]), y, length=steps)
