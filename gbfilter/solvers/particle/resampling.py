"""Choose ancestors in proportion to their weights, and spread the copies apart.

BlackJAX has the same four schemes, but with 100,000 particles they take two to six times the CPU
time: it searches the cumulative weights, where all but `multinomial` here count offspring in linear
time. Importing BlackJAX also starts JAX's backend and takes half a second.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gbfilter.numerics.roots import compress

Weights = Float[Array, " particles"]
Ancestors = Int[Array, " particles"]


def effective_size(weights: Weights) -> Float[Array, ""]:
    """How many equally weighted particles these normalized weights are worth."""
    return 1 / jnp.sum(weights**2)


def fewest_effective(count: int) -> float:
    """With fewer effective particles than this, a standard deviation means little."""
    return min(5.0, count**0.5)


def collapse(sizes: np.ndarray, count: int, remedy: str) -> list[str]:
    """A warning if any step was left with too few effective particles."""
    if not (steps := np.flatnonzero(sizes < fewest_effective(count))).size:
        return []
    return [
        f"The particle weights collapsed at {len(steps)} step(s), first at step {steps[0]} "
        f"(effective sample size {sizes[steps[0]]:.1f}), so the results from there are "
        f"unreliable. {remedy}"
    ]


def systematic(key: Array, weights: Weights) -> Ancestors:
    """One offset for all strata (Kitagawa, 1996)."""
    return _from_ends(jnp.ceil(_expected_ends(weights) - jax.random.uniform(key)))


def stratified(key: Array, weights: Weights) -> Ancestors:
    """One offset for each stratum."""
    ends = _expected_ends(weights)
    strata = jnp.minimum(ends.astype(jnp.int32), len(weights) - 1)
    return _from_ends(strata + (jax.random.uniform(key, weights.shape)[strata] < ends - strata))


def multinomial(key: Array, weights: Weights) -> Ancestors:
    """Independent draws."""
    return jax.random.choice(key, len(weights), weights.shape, p=weights).astype(jnp.int32)


def residual(key: Array, weights: Weights) -> Ancestors:
    """Each expected count's whole part, and independent draws for the rest."""
    whole, rest = jnp.divmod(len(weights) * weights, 1)
    certain = jnp.arange(len(weights)) < jnp.sum(whole)
    return jnp.where(certain, _from_ends(jnp.cumsum(whole)), multinomial(key, rest))


SCHEMES: dict[str, Callable[[Array, Weights], Ancestors]] = {
    "systematic": systematic,
    "stratified": stratified,
    "multinomial": multinomial,
    "residual": residual,
}


def resampled_if_uneven(
    key: Array, log_weights: Weights, below: float, scheme: str
) -> tuple[Ancestors, Weights]:
    """Ancestors and their log weights: new ones if the effective share of particles is `below`."""
    weights, count = jnp.exp(log_weights), len(log_weights)
    return jax.lax.cond(
        effective_size(weights) < below * count,
        lambda: (SCHEMES[scheme](key, weights), jnp.full_like(weights, -np.log(count))),
        lambda: (jnp.arange(count, dtype=jnp.int32), log_weights),
    )


def _expected_ends(weights: Weights) -> Array:
    cumulative = jnp.cumsum(weights)
    return cumulative / cumulative[-1] * len(weights)


def _from_ends(ends: Array) -> Ancestors:
    """The ancestors, from the number of offspring up to each: in linear time, with no search."""
    starts = jnp.zeros(len(ends), jnp.int32).at[ends[:-1].astype(jnp.int32)].add(1, mode="drop")
    return jnp.cumsum(starts)


def jittered(key: Array, states: Float[Array, "particles n"], amount: float | Array) -> Array:
    """Shrink towards the mean and add noise, keeping mean and covariance (Hao, 2023, eq. 3.6)."""
    mean = jnp.mean(states, axis=0)
    root = (states - mean).T / len(states) ** 0.5
    root = compress(root, len(root)).loadings if len(root) < len(states) else root
    noise = jax.random.normal(key, (len(states), root.shape[1])) @ root.T
    return mean + jnp.sqrt(1 - amount**2) * (states - mean) + amount * noise
