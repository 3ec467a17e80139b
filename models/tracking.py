"""Targets that move in a plane."""

from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, settings, vector


def constant_velocity(
    y: Any = None,
    *,
    steps: int | None = None,
    dt: float = 1.0,
    intensity: Setting = 0.1,
    noise: Setting = 10**0.5,
    start: Any = (0.0, 0.0, 1.0, 1.0),
    start_scale: Any = 1.0,
) -> None:
    """A target in a plane, under random acceleration, whose position is observed as `y`.

    The state `x` holds two positions and then two velocities.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        dt: The time between two observations.
        intensity: The spectral density of the acceleration, or a prior for it.
        noise: The standard deviation of the observation noise, or a prior for it.
        start: The prior mean of the initial state.
        start_scale: The prior standard deviation of the initial state.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.constant_velocity, jax.random.key(0), 5)
        >>> truth["x"].shape
        (5, 4)
    """
    intensity, noise = settings(intensity=intensity, noise=noise)
    motion = jnp.kron(jnp.array([[1, dt], [0, 1]]), jnp.eye(2))
    jolts = intensity * jnp.kron(jnp.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]), jnp.eye(2))

    def step(x: Array, y_t: Any) -> tuple[Array, None]:
        x = numpyro.sample("x", dist.MultivariateNormal(motion @ x, jolts))
        vector("y", x[:2], noise, y_t)
        return x, None

    scan(step, vector("x0", jnp.asarray(start, float), start_scale), y, length=steps)


def turning_target(
    y: Any = None, *, steps: int | None = None, manoeuvres: float = 0.15, noise: Setting = 3.0
) -> None:
    """A target that now and then makes a sharp manoeuvre, with its position observed as `y`.

    The state `x` holds the east and north positions, the speed and the heading.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        manoeuvres: The probability of a manoeuvre at each step.
        noise: The standard deviation of the observation noise, or a prior for it.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapter 3.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.turning_target, jax.random.key(0), 5)
        >>> truth["x"].shape
        (5, 4)
    """
    (noise,) = settings(noise=noise)
    calm = jnp.array([0.1, 0.1, 0.1, jnp.pi / 90])
    scales = jnp.stack([calm, calm * jnp.array([10, 10, 10, 30])])
    which = dist.Categorical(jnp.array([1 - manoeuvres, manoeuvres]))

    def step(x: Array, y_t: Any) -> tuple[Array, None]:
        ahead = x.at[:2].add(x[2] * jnp.stack([jnp.cos(x[3]), jnp.sin(x[3])]))
        x = numpyro.sample(
            "x", dist.MixtureSameFamily(which, dist.Normal(ahead, scales).to_event(1))
        )
        vector("y", x[:2], noise, y_t)
        return x, None

    x0 = vector("x0", jnp.array([0.0, 0.0, 30.0, 0.0]), jnp.array([10, 10, 3, jnp.pi / 10]))
    scan(step, x0, y, length=steps)
