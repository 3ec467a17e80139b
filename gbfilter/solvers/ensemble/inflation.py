"""Learn the inflation from the innovations, as Anderson (2007) and Miyoshi (2011) do.

An ensemble whose spread is right has innovations of the variance that it predicts. A scalar Kalman
filter follows the logarithm of the factor, and observes the score of the innovations' likelihood
with respect to the scale of the ensemble's variance.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info
from gbfilter.solvers.ensemble.members import Members, observe

# The first guess, its standard deviation, and how far the factor may drift in a step.
_FIRST, _FIRST_STD, _DRIFT = 1.05, 0.03, 0.001
# Inflation compounds over the steps that an ensemble remembers, which multiplies its effect.
_COMPOUNDING = 10.0
# A squared innovation counts for at most this many of its variances.
_LARGEST_SQUARE = 16.0
_LARGEST_FACTOR = 2.0


class Inflated(NamedTuple):
    """The members, with the mean and variance of the logarithm of their inflation."""

    members: Members
    log_factor: Array
    variance: Array

    @classmethod
    def at_first(cls, members: Members) -> "Inflated":
        """Before any observation."""
        return cls(members, jnp.asarray(math.log(_FIRST)), jnp.asarray(_FIRST_STD**2))

    def after(self, members: Members, info: Info, stage: Stage) -> "Inflated":
        """With the new members, and what a step's innovations say. A rejected one says nothing."""
        innovation, expected, _ = observe(info.predicted.states, stage)  # type: ignore[attr-defined]
        total = jnp.where(info.forecast.variance > 0, info.forecast.variance, 1.0)
        weight = info.diagnostics.get("entry_weight", info.diagnostics["weight"])
        share = stage.observed * jnp.minimum(weight, 1.0) * expected.variance / total
        squares = jnp.minimum(innovation.residual**2 / total, _LARGEST_SQUARE)
        score, information = share @ (squares - 1) / 2, share @ share / 2
        variance = self.variance + _DRIFT**2
        variance /= 1 + variance * _COMPOUNDING**2 * information
        log_factor = self.log_factor + variance * _COMPOUNDING * score
        return Inflated(members, jnp.clip(log_factor, 0, math.log(_LARGEST_FACTOR)), variance)
