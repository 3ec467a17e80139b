"""Small, strongly nonlinear problems on which particle methods are compared (Hao, 2023, §3.2.1)."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, settings, vector


def growth(
    y: Any = None, *, steps: int | None = None, process_noise: Setting = 1.0, noise: Setting = 2.5
) -> None:
    """The univariate non-stationary growth model, with its state `x` read directly."""
    process_noise, noise = settings(process_noise=process_noise, noise=noise)

    def step(carry: Any, y_t: Any) -> tuple[Any, None]:
        x, t = carry
        mean = x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t)
        x = numpyro.sample("x", dist.Normal(mean, process_noise))
        numpyro.sample("y", dist.Normal(x, noise), obs=y_t)
        return (x, t + 1), None

    scan(step, (numpyro.sample("x0", dist.Normal(20.0, 1.0)), 0), y, length=steps)


def henon(
    y: Any = None, *, steps: int | None = None, noise: Any = (1.0, 0.1), start_scale: float = 1.0
) -> None:
    """Hénon's map of `x`. The benchmark is one step: from this start, later ones may diverge."""

    def step(x: Array, y_t: Any) -> tuple[Array, None]:
        x = numpyro.deterministic("x", jnp.stack([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]))
        vector("y", x, jnp.asarray(noise), y_t)
        return x, None

    scan(step, vector("x0", jnp.zeros(2), start_scale), y, length=steps)
