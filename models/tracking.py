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
    """`x` is two positions and two velocities, under white acceleration; `y` reads position."""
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
    """`x` is east, north, speed and heading, with now and then a far larger jolt (Hao, 2023)."""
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
