"""NumPyro's distributions over whole paths, as the scans that they stand for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from gbfilter.program.densities.custom import stock_class
from gbfilter.program.recording.paths.recursion import Path


def as_path(base: Any, shape: tuple[int, ...]) -> Path | None:
    """The recursion behind an unwrapped distribution at a site of this shape, if it is a path."""
    axis = len(shape) - base.event_dim
    one = shape[:axis] + shape[axis + 1 :]
    if stock_class(base) is dist.GaussianRandomWalk:
        return Path(jnp.zeros(one), lambda x, _: dist.Normal(x, base.scale), None, axis)
    if stock_class(base) is dist.GaussianStateSpace:

        def linear(x: Array, _: None) -> Any:
            return dist.MultivariateNormal(x @ base.transition_matrix.T, scale_tril=base.scale_tril)

        return Path(jnp.broadcast_to(base.initial_value, one), linear, None, axis)
    if stock_class(base) is dist.EulerMaruyama and jnp.ndim(base.t) == 1:
        times, coefficients = jnp.asarray(base.t), base.sde_fn
        for _ in range(axis):
            coefficients = jax.vmap(coefficients, (0, None))

        def euler(x: Array, row: tuple[Array, Array]) -> Any:
            drift, diffusion = (_aligned(part, axis, x.ndim) for part in coefficients(x, row[0]))
            return dist.Normal(x + row[1] * drift, jnp.sqrt(row[1]) * jnp.abs(diffusion))

        earlier = jnp.concatenate([times[:1], times[:-1]])  # so the first step takes no time
        return Path(base.init_dist.expand(shape[:axis]), euler, (earlier, times - earlier), axis)
    return None


def as_one_draw(base: Any) -> Any:
    """The same distribution in a form that is recognised as Gaussian, if there is one."""
    if stock_class(base) is not dist.GaussianRandomWalk:
        return base
    root = jnp.asarray(base.scale)[..., None, None] * jnp.tri(base.num_steps)
    return dist.MultivariateNormal(jnp.zeros(base.num_steps), scale_tril=root)


def _aligned(value: Any, batch_dims: int, ndim: int) -> Array:
    return jnp.expand_dims(value, tuple(range(batch_dims, batch_dims + ndim - jnp.ndim(value))))
