"""Chaotic systems. In each, `x` is the state, and a `process_noise` of None is a perfect model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow import scan

from ._parts import Setting, runge_kutta, settings, vector


def lorenz63(
    y: Any = None,
    *,
    steps: int | None = None,
    dt: float = 0.01,
    substeps: int = 25,
    process_noise: Setting = None,
    noise: Setting = 2**0.5,
    start: Any = (1.509, -1.531, 25.46),
    start_scale: float = 2**0.5,
) -> None:
    """Lorenz's chaotic system of 1963, with all three entries of `x` observed as `y`.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        dt: The length of one Runge–Kutta step.
        substeps: The number of those between two observations.
        process_noise: The standard deviation of the process noise, or a prior for it. `None` is a
            perfect model.
        noise: The standard deviation of the observation noise, or a prior for it.
        start: The prior mean of the initial state.
        start_scale: The prior standard deviation of the initial state.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.lorenz63, jax.random.key(0), 5)
        >>> truth["x"].shape
        (5, 3)
    """

    def tendency(state: Array) -> Array:
        x, y, z = state
        return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    x0 = vector("x0", jnp.asarray(start, float), start_scale)
    _cycle(lambda x: runge_kutta(tendency, x, dt, substeps), x0, y, steps, process_noise, noise, 1)


def lorenz96(
    y: Any = None,
    *,
    steps: int | None = None,
    size: int = 40,
    forcing: Setting = 8.0,
    dt: float = 0.05,
    substeps: int = 1,
    stride: int = 1,
    process_noise: Setting = None,
    noise: Setting = 1.0,
    start: Any = None,
    start_scale: float = 0.001**0.5,
) -> None:
    """Lorenz's chaotic system of 1996: a state `x` on a ring, observed as `y`.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        size: The number of variables on the ring.
        forcing: The constant forcing, or a prior for it.
        dt: The length of one Runge–Kutta step.
        substeps: The number of those between two observations.
        stride: Observe every variable, every second one, and so on.
        process_noise: The standard deviation of the process noise, or a prior for it. `None` is a
            perfect model.
        noise: The standard deviation of the observation noise, or a prior for it.
        start: The prior mean of the initial state. By default it is the first unit vector.
        start_scale: The prior standard deviation of the initial state.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.lorenz96, jax.random.key(0), 5, stride=2)
        >>> truth["y"].shape
        (5, 20)
    """
    (forcing,) = settings(forcing=forcing)

    flow = partial(runge_kutta, partial(_ring_tendency, forcing), dt=dt, count=substeps)
    start = jnp.zeros(size).at[0].set(1) if start is None else jnp.broadcast_to(start, (size,))
    x0 = vector("x0", start, start_scale)
    _cycle(flow, x0, y, steps, process_noise, noise, stride)


def forced_lorenz96(
    y: Any = None,
    *,
    steps: int | None = None,
    size: int = 1000,
    theta: Any = None,
    theta_drift: float = 5e-6**0.5,
    correlated: bool = True,
    noise: float = 0.02**0.5,
    start: Any = 8.0,
) -> None:
    """Lorenz-96 with three parameters, `theta`, that drift over time.

    The forcing at point `j` is `8 θ₀ + 4 θ₁ sin(2π j / (size · θ₂))`.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        size: The number of variables on the ring.
        theta: The parameters, with a row for each step. By default they are a random walk from near
            1.
        theta_drift: The standard deviation of that walk's steps.
        correlated: Whether each step draws `theta` before it moves `x`. Drawing it afterwards is
            plain state augmentation.
        noise: The standard deviation of the observation noise.
        start: The prior mean of the initial state.

    References:
        Satoh (2025), *Resilient estimation of state and time-varying parameters by particle filter
        for nonlinear high-dimensional systems*, thesis, SOKENDAI, section 3.3.2.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.forced_lorenz96, jax.random.key(0), 5, size=40)
        >>> truth["theta"].shape
        (5, 3)
    """
    angles = 2 * jnp.pi * jnp.arange(1, size + 1) / size
    # A root of the thesis's covariance, 0.1 with 0.025 between neighbours, here around the ring.
    own, shared = (0.15**0.5 + 0.05**0.5) / 2, (0.15**0.5 - 0.05**0.5) / 2

    def step(carry: Any, row: Any) -> tuple[Any, None]:
        (x, old), (y_t, given) = carry, row
        new = vector("theta", old, theta_drift) if given is None else vector("theta", given, None)
        used = new if correlated else old
        forcing = 8 * used[0] + 4 * used[1] * jnp.sin(angles / used[2])
        shock = vector("shock", jnp.zeros(size), 1.0)
        x = runge_kutta(partial(_ring_tendency, forcing), x, 0.05, 1)
        x = numpyro.deterministic("x", x + own * shock + shared * jnp.roll(shock, 1))
        vector("y", x, noise, y_t)
        return (x, new), None

    x0 = vector("x0", jnp.broadcast_to(start, (size,)), 1.0)
    theta0 = vector("theta0", jnp.ones(3), 0.001**0.5)
    scan(step, (x0, theta0), (y, theta), length=steps)


def mackey_glass(
    y: Any = None,
    *,
    steps: int | None = None,
    delay: int = 17,
    process_noise: Setting = 0.01,
    noise: Setting = 1.0,
    start: Any = 1.2,
    start_scale: float = 0.1,
) -> None:
    """Mackey and Glass's chaotic delay equation of 1977.

    The state `x` holds the last `delay` values, and `y` observes `10 x[0]`.

    Args:
        y: The observations, with NaN at any gap.
        steps: The number of steps, if there is no data.
        delay: The delay, in steps.
        process_noise: The standard deviation of the process noise, or a prior for it.
        noise: The standard deviation of the observation noise, or a prior for it.
        start: The prior mean of the initial state.
        start_scale: The prior standard deviation of the initial state.

    Examples:
        >>> import jax, gbfilter as gb
        >>> truth = gb.models.simulate(gb.models.mackey_glass, jax.random.key(0), 5)
        >>> truth["x"].shape
        (5, 17)
    """
    process_noise, noise = settings(process_noise=process_noise, noise=noise)

    def step(x: Array, y_t: Any) -> tuple[Array, None]:
        newest = 0.9 * x[0] + 0.2 * x[-1] / (1 + x[-1] ** 10)
        x = vector("x", jnp.append(newest, x[:-1]), process_noise)
        numpyro.sample("y", dist.Normal(10 * x[0], noise), obs=y_t)
        return x, None

    scan(step, vector("x0", jnp.broadcast_to(start, (delay,)), start_scale), y, length=steps)


def _ring_tendency(forcing: Any, x: Array) -> Array:
    return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing


def _cycle(
    flow: Callable[[Array], Array],
    x0: Array,
    y: Any,
    steps: int | None,
    process_noise: Setting,
    noise: Setting,
    stride: int,
) -> None:
    process_noise, noise = settings(process_noise=process_noise, noise=noise)

    def step(x: Array, y_t: Any) -> tuple[Array, None]:
        x = vector("x", flow(x), process_noise)
        vector("y", x[::stride], noise, y_t)
        return x, None

    scan(step, x0, y, length=steps)
