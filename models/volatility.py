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
    """`y` has mean 0 and a `log_variance` that is a stationary first-order autoregression."""
    mean, persistence, drift = settings(mean=mean, persistence=persistence, drift=drift)

    def step(h: Array, y_t: Any) -> tuple[Array, None]:
        h = numpyro.sample("log_variance", dist.Normal(mean + persistence * (h - mean), drift))
        numpyro.sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y_t)
        return h, None

    stationary = dist.Normal(mean, drift / jnp.sqrt(1 - persistence**2))
    scan(step, numpyro.sample("log_variance0", stationary), y, length=steps)
