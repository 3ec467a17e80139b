"""Returns whose spread drifts."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, settings


def stochastic_volatility(
    y: Any = None,
    *,
    steps: int | None = None,
    mean: Setting = -1.0,
    persistence: Setting = 0.95,
    drift: Setting = 0.2,
) -> None:
    """Returns `y` with mean 0, whose `log_variance` is a stationary autoregression.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        mean: The long-run mean of the log variance, or a prior for it.
        persistence: Its autoregressive coefficient, between −1 and 1, or a prior for it.
        drift: The standard deviation of its shocks, or a prior for it.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.stochastic_volatility, jax.random.key(0), 5)
        >>> truth["log_variance"].shape
        (5,)
    """
    mean, persistence, drift = settings(mean=mean, persistence=persistence, drift=drift)

    def step(h: Array, y_t: Any) -> tuple[Array, None]:
        h = numpyro.sample("log_variance", dist.Normal(mean + persistence * (h - mean), drift))
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y_t)
        return h, None

    stationary = dist.Normal(mean, drift / jnp.sqrt(1 - persistence**2))
    scan(step, numpyro.sample("log_variance0", stationary), y, length=steps)
