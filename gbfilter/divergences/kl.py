"""Ordinary Bayes, and its tempered form (Bissiri, Holmes and Walker, 2016)."""

import math
from dataclasses import dataclass
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array

from gbfilter.divergences.base import Candidates, ConjugateDivergence, Divergence, Loss
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.analysis.structure import Structure


@dataclass(frozen=True)
class KL(ConjugateDivergence):
    """Bayes' rule, optionally with the likelihood raised to a power. This is the default.

    Args:
        learning_rate: The power to which every likelihood is raised: that of each observed site and
            each factor, in the step or outside it. 1 is Bayes' rule.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, divergence=gb.KL(learning_rate=0.5))
        >>> flt.run(jax.random.key(0), [5.1, 4.8]).diagnostics["weight"]
        array([0.5, 0.5])
    """

    learning_rate: float = 1.0

    combines_with_noise_rule = False

    def __post_init__(self) -> None:
        self._require_number("learning_rate")

    @property
    def ordinary(self) -> bool:
        return self.learning_rate == 1

    @property
    def constant_weight(self) -> bool:
        return type(self) is KL  # a subclass may let the data change its weight

    def localized(self) -> Divergence:
        return super().localized() if "per_entry" in vars(self) else self

    def objection(self, structure: Structure) -> str | None:
        return None

    def adjust(self, innovation: Innovation) -> Adjustment:
        return Adjustment(jnp.asarray(self.learning_rate))

    def loss(self, key: Array, candidates: Candidates) -> Loss:
        return Loss(-self.learning_rate * candidates.log_probs, jnp.asarray(self.learning_rate))


def is_tempered(divergence: Divergence) -> TypeGuard[KL]:
    """Whether the likelihood is raised to a power other than 1."""
    return isinstance(divergence, KL) and not divergence.ordinary


def log_peak(innovation: Innovation) -> Array:
    """The log density of an error of zero in the observed entries."""
    log_scale = innovation.without_spread().whitened()[1]
    return -log_scale - jnp.sum(innovation.observed) * math.log(2 * math.pi) / 2


def log_tempered_evidence(innovation: Innovation, power: float) -> Array:
    """The log of the forecast's mean of the observation's density to a power.

    That power of a Gaussian density is a Gaussian with covariance `R / power`, times a constant
    that depends on `R`. A filter can ignore the constant, but a fit of `R` cannot.
    """
    effective = innovation.adjusted(Adjustment(jnp.asarray(power)))
    return effective.analyse().log_density + (power - 1) * log_peak(innovation)
