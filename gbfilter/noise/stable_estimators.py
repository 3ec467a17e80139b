"""Hao's (2023, §4.2.2) four estimators of `E[1/λ]` for the stable scale."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy.special import roots_laguerre

from gbfilter.numerics.stable import StableMixing

ESTIMATORS = ("quadrature", "importance", "laguerre", "series_importance", "series_laguerre")

# The thesis's Ξ, τ₁ and ε₁.
_TERMS, _WINDOW, _SETTLED = 30, 4, 1e-2


def estimate(
    name: str, mixing: StableMixing, key: Array, points: int | None, distance: Array, count: Array
) -> Array:
    """The weight of each group, by the estimator `name` with this many draws or roots."""
    half, power = jnp.maximum(distance / 2, 1e-30)[:, None], jnp.maximum(count, 1)[:, None] / 2
    if name.endswith("importance"):  # theorem 4.1
        scales = mixing.sample(key, (points or 1000, len(distance))).T
        weight = jnp.sum(jax.nn.softmax(-power * jnp.log(scales) - half / scales) / scales, axis=-1)
    else:  # theorem 4.2, where S(y) is the density of log y over y
        roots, weights = roots_laguerre(points or 30)
        log_prior = mixing.log_prior(jnp.log(half / roots))
        log_terms = np.log(weights) + (power - 1) * np.log(roots) + log_prior
        weight = jnp.sum(jax.nn.softmax(log_terms) * roots / half, axis=-1)
    if name.startswith("series"):
        ratio, converged = _series(mixing.shape[..., None] / 2, power, half)
        weight = jnp.where(converged, ratio, weight)
    return jnp.where(mixing.shape == 2, 1.0, weight)


def _series(index: Array, power: Array, half: Array) -> tuple[Array, Array]:
    """Theorem 4.3, and whether both its series pass the test of eq. 4.39."""
    order = jnp.arange(1.0, _TERMS + 1)
    a = order * index + power
    log_size = gammaln(order * index + 1) - gammaln(order + 1) + gammaln(a) - a * jnp.log(half)
    signs = jnp.where(order % 2 == 1, 1, -1) * jnp.sin(order * index * math.pi)
    below = signs * jnp.exp(log_size - jnp.max(log_size, axis=-1, keepdims=True))
    terms = jnp.stack([below * a / half, below])
    sums = jnp.cumsum(terms, axis=-1)[..., -_WINDOW - 1 :]
    sums = jnp.where(sums == 0, -1.0, sums)
    unsettled = jnp.sum(jnp.abs(terms[..., -_WINDOW - 1 :] / sums), axis=-1)
    converged = jnp.all((unsettled < _SETTLED) & (sums[..., -1] > 0), axis=0)
    return sums[0, :, -1] / sums[1, :, -1], converged
