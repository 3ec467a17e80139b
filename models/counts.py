"""Counts whose rate drifts."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, settings


def poisson_level(
    y: Any = None,
    *,
    steps: int | None = None,
    drift: Setting = 0.05,
    start: float = 1.0,
    start_scale: float = 2.0,
) -> None:
    """`y` is a Poisson count, whose `log_rate` is a random walk.

    Args:
        y: The counts, with NaN at any gap.
        steps: The number of steps, if there is no data.
        drift: The standard deviation of the log rate's steps, or a prior for it.
        start: The prior mean of the log rate before the first step.
        start_scale: Its prior standard deviation.

    Examples:
        >>> import jax, gbfilter as gb
        >>> gb.models.simulate(gb.models.poisson_level, jax.random.key(0), 5)["y"].shape
        (5,)
    """
    (drift,) = settings(drift=drift)

    def step(log_rate: Array, y_t: Any) -> tuple[Array, None]:
        log_rate = numpyro.sample("log_rate", dist.Normal(log_rate, drift))
        numpyro.sample("y", dist.Poisson(jnp.exp(log_rate)), obs=y_t)
        return log_rate, None

    scan(step, numpyro.sample("log_rate0", dist.Normal(start, start_scale)), y, length=steps)
