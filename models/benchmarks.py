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
    """The univariate non-stationary growth model, with its state `x` observed as `y`.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        process_noise: The standard deviation of the process noise, or a prior for it.
        noise: The standard deviation of the observation noise, or a prior for it.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, section 3.2.1.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.growth, jax.random.key(0), 5)
        >>> truth["x"].shape
        (5,)
    """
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
    """Hénon's map of a state `x` with two entries, observed as `y`.

    The benchmark takes one step. From this start, later ones may diverge.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        noise: The standard deviations of the two observations' noise.
        start_scale: The prior standard deviation of the initial state.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, section 3.2.1.

    Examples:
        >>> import jax, gbfilter as gb
        >>> gb.models.simulate(gb.models.henon, jax.random.key(0), 1)["x"].shape
        (1, 2)
    """

    def step(x: Array, y_t: Any) -> tuple[Array, None]:
        x = numpyro.deterministic("x", jnp.stack([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]))
        vector("y", x, jnp.asarray(noise), y_t)
        return x, None

    scan(step, vector("x0", jnp.zeros(2), start_scale), y, length=steps)
