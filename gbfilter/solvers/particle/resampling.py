"""Choose ancestors in proportion to their weights."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int


def effective_size(weights: Float[Array, " particles"]) -> Float[Array, ""]:
    """How many equally weighted particles these normalized weights are worth."""
    return 1 / jnp.sum(weights**2)


def systematic(key: Array, weights: Float[Array, " particles"]) -> Int[Array, " particles"]:
    """Systematic resampling (Kitagawa, 1996), in linear time: by counting, not searching."""
    count = len(weights)
    cumulative = jnp.cumsum(weights)
    ends = jnp.ceil(cumulative / cumulative[-1] * count - jax.random.uniform(key)).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends[:-1]].add(1, mode="drop"))
