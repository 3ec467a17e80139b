"""Standard normal numbers, at a fifth of JAX's cost where there are very many."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MANY = 16_384
SPLIT_MIX_STEP = np.uint64(0x9E3779B97F4A7C15)


def standard_normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Independent draws. Many are made in single precision, and reach 7.5 standard deviations.

    Their rounding is then far below the Monte Carlo error of any number of particles.
    """
    size = math.prod(shape)
    if size < _MANY or not jax.enable_x64.value or jax.default_backend() != "cpu":
        return jax.random.normal(key, shape)
    # Box and Muller's pair, from 40 bits for the radius and 24 for the angle.
    counter = jnp.arange((size + 1) // 2, dtype=jnp.uint64) * SPLIT_MIX_STEP
    bits = split_mix(jax.random.bits(key, (), jnp.uint64) + counter)
    radius = jnp.sqrt(-2 * jnp.log(((bits >> 24).astype(jnp.float32) + 0.5) * 2.0**-40))
    angle = (bits & 0xFFFFFF).astype(jnp.float32) * (2 * math.pi * 2.0**-24)
    halves = radius * jnp.cos(angle), radius * jnp.sin(angle)
    # Fused into the concatenation, the sines would be computed one at a time.
    pairs = jnp.concatenate(jax.lax.optimization_barrier(halves))
    return pairs[:size].astype(float).reshape(shape)


def split_mix(counter: Array) -> Array:
    """SplitMix64 (Steele, Lea and Flood, 2014): random bits from steps of `SPLIT_MIX_STEP`."""
    bits = (counter ^ (counter >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
