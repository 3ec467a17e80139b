"""The γ-score of Fujisawa and Eguchi, a measure of predictive skill that outliers cannot drag.

It is the logarithm of the mean density-power score, normalised as the pseudo-spherical rule is, and
it is proper. Unlike the plain density-power score, it changes with the data's units only by a
constant, so one factor calibrates it for all data.
"""

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.numerics.mixing import LOG_2PI

# With less, the outliers that fall near the forecast inflate a scale by much of its standard error.
GAMMA = 0.4
# The sandwich formula asks for 1.23 to calibrate a location on clean data, and 1.52 for a scale.
# In a short series a scale asks for more.
_CALIBRATION = 1.4


def log_spherical(white: Array, scale: Array) -> Array:
    """The log of `p(y)^γ / (∫ p^(1+γ))^(γ/(1+γ))`, for a Gaussian `p` and a standardized `y`."""
    width = jnp.log(scale) + (LOG_2PI - jnp.log1p(GAMMA)) / 2
    return -GAMMA * (white**2 / 2 + width / (1 + GAMMA))


def robust_score(log_scores: Array, observed: Array) -> Array:
    """The γ-score of each column over time, on the scale of a log likelihood, summed."""
    count = jnp.sum(observed, axis=0)
    total = jax.nn.logsumexp(jnp.where(observed | (count == 0), log_scores, -jnp.inf), axis=0)
    return _CALIBRATION / GAMMA * count @ (total - jnp.log(jnp.maximum(count, 1)))


def score_shares(log_scores: Array, observed: Array) -> Array:
    """For each step, a number whose gradient is that step's influence on `robust_score`."""
    count = jnp.sum(observed, axis=0)
    shares = jax.nn.softmax(log_scores, axis=0, where=observed | (count == 0))
    return _CALIBRATION / GAMMA * shares @ count
