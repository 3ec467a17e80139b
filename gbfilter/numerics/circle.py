"""Arithmetic on vectors of which some entries are angles.

`periods` holds each entry's period, with 0 for one that is no angle, or is None if none is. Values
are only ever moved by whole turns, so a result away from the cut is the ordinary one.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_NODES = 48


def nearest_turn(values: Array, centre: Array, periods: Array | None) -> Array:
    """`values`, with each angle moved to within half a turn of `centre`."""
    if periods is None:
        return values
    turns = jnp.round((values - centre) / jnp.where(periods > 0, periods, 1.0))
    return values - periods * jnp.where(jnp.isfinite(turns), turns, 0.0)


def unwrapped(
    samples: Float[Array, "count m"], periods: Array | None, weights: Array | None = None
) -> Float[Array, "count m"]:
    """Samples with each angle moved next to its mean direction, ready for ordinary moments.

    Their mean then lies in the range that the samples came in, such as 0 to 360.
    """
    if periods is None:
        return samples
    radian = jnp.where(periods > 0, periods, 1.0) / (2 * math.pi)
    sine, cosine = (jnp.average(f(samples / radian), 0, weights) for f in (jnp.sin, jnp.cos))
    gathered = nearest_turn(samples, radian * jnp.arctan2(sine, cosine), periods)
    mean, middle = jnp.average(gathered, 0, weights), (samples.min(0) + samples.max(0)) / 2
    return nearest_turn(samples, nearest_turn(mean, middle, periods), periods)


def von_mises_variance(concentration: Array) -> Array:
    """The mean squared distance along the circle from the mean direction, by quadrature."""
    concentration = jnp.asarray(concentration, float)[..., None]
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    reach = 10 / jnp.sqrt(jnp.maximum(concentration, (10 / math.pi) ** 2))
    angles = reach * (nodes + 1) / 2
    density = weights * jnp.exp(-2 * concentration * jnp.sin(angles / 2) ** 2)
    return jnp.sum(density * angles**2, -1) / jnp.sum(density, -1)
