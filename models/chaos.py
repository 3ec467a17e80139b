"""Chaotic systems. In each, `x` is the state, and a `process_noise` of None is a perfect model."""

from collections.abc import Callable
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
    """Lorenz (1963), with all three variables read after every `substeps` Runge-Kutta steps."""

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
    """Lorenz (1996) on a ring of `size` variables, of which every `stride`-th is read.

    By default it starts near the first unit vector.
    """
    (forcing,) = settings(forcing=forcing)

    def tendency(x: Array) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + forcing

    start = jnp.zeros(size).at[0].set(1) if start is None else jnp.broadcast_to(start, (size,))
    x0 = vector("x0", start, start_scale)
    _cycle(
        lambda x: runge_kutta(tendency, x, dt, substeps), x0, y, steps, process_noise, noise, stride
    )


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
    """Mackey and Glass (1977). `x` is the last `delay` values; `y` reads `10 x[0]`."""
    process_noise, noise = settings(process_noise=process_noise, noise=noise)

    def step(x: Array, y_t: Any) -> tuple[Array, None]:
        newest = 0.9 * x[0] + 0.2 * x[-1] / (1 + x[-1] ** 10)
        x = vector("x", jnp.append(newest, x[:-1]), process_noise)
        numpyro.sample("y", dist.Normal(10 * x[0], noise), obs=y_t)
        return x, None

    scan(step, vector("x0", jnp.broadcast_to(start, (delay,)), start_scale), y, length=steps)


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
