"""The invertible functions under which a site can be Gaussian."""

from enum import Enum

import jax
import jax.numpy as jnp
from jax import Array
from numpy.polynomial.hermite_e import hermegauss

from gbfilter.numerics.roots import safe_sqrt

_NODES = 41


class Link(Enum):
    """The function from the Gaussian value to the user's, entry by entry."""

    EXP = "exp"
    LOGISTIC = "logistic"

    def forward(self, x: Array) -> Array:
        """The user's value."""
        return jnp.exp(x) if self is Link.EXP else jax.nn.sigmoid(x)

    def inverse(self, y: Array) -> Array:
        """The Gaussian value. It is NaN for NaN, and infinite for any other impossible value."""
        inside = (y > 0) if self is Link.EXP else (y > 0) & (y < 1)
        x = jnp.log(y) if self is Link.EXP else jnp.log(y) - jnp.log1p(-y)
        return jnp.where(inside | jnp.isnan(y), x, jnp.inf)

    def log_slope(self, x: Array) -> Array:
        """The log of `forward`'s derivative."""
        return x if self is Link.EXP else jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Each entry's mean and variance, if it is Gaussian before the link."""
        known = jnp.isfinite(variance)
        variance = jnp.where(known, variance, 0.0)
        if self is Link.EXP:
            mean = jnp.exp(mean + variance / 2)
            return mean, jnp.where(known, mean**2 * jnp.expm1(variance), jnp.inf)
        nodes, weights = hermegauss(_NODES)
        values = self.forward(mean[..., None] + safe_sqrt(variance)[..., None] * nodes)
        mean = values @ weights / weights.sum()
        variance = (values - mean[..., None]) ** 2 @ weights / weights.sum()
        return mean, jnp.where(known, variance, jnp.inf)
