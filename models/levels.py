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
    """A random walk `level` with steps of sd `drift`, read as `y` with errors of sd `noise`."""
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
    """`y` is a `level` with a drifting `slope`, plus a `season` that sums to 0 over each period."""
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
