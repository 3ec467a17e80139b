"""Draw paths backwards through the stored particles.

Each path starts from its particle's true ancestor, and then tries a few others by Metropolis steps
(Bunch and Godsill, 2013). That takes time linear in the particles, and needs no bound on the
transition's density. With no such density, paths keep their ancestors (Kitagawa, 1996).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.program.stage import Stage
from gbfilter.solvers.particle.resampling import systematic

_TRIES = 8


class Link(NamedTuple):
    """A step's particles, their ancestors' indices, and the previous step's weighted particles."""

    states: Float[Array, "particles n"]
    ancestors: Int[Array, " particles"]
    earlier: tuple[Float[Array, "particles d"], Float[Array, " particles"]] | None = None


def earlier_indices(key: Array, indices: Int[Array, " paths"], link: Link, stage: Stage) -> Array:
    """Where the paths that are at `indices` were one step before."""
    if link.earlier is None:
        return link.ancestors[indices]
    (candidates, log_weights), states = link.earlier, link.states[indices]
    pool_key, chain_key = jax.random.split(key)
    pool = systematic(pool_key, jnp.exp(log_weights))

    def log_density(parents: Array) -> Array:
        return jax.vmap(stage.transition_log_prob)(candidates[parents], states)

    def try_others(current: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        pick, coin = jax.random.uniform(key, (2, len(indices)))
        others = pool[(pick * len(pool)).astype(jnp.int32)]
        density = log_density(others)
        accepted = jnp.log(coin) < density - current[1]
        return (
            jnp.where(accepted, others, current[0]),
            jnp.where(accepted, density, current[1]),
        ), None

    parents = link.ancestors[indices]
    return lax.scan(
        try_others, (parents, log_density(parents)), jax.random.split(chain_key, _TRIES)
    )[0][0]
