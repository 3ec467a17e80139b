"""Ordinary Bayes, and its tempered form (Bissiri, Holmes and Walker, 2016)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from gbfilter.divergences.base import Candidates, ConjugateDivergence, Loss
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.structure import Structure


@dataclass(frozen=True)
class KL(ConjugateDivergence):
    """Score an observation by its log likelihood.

    Args:
        learning_rate: The power to which every likelihood is raised. 1 is Bayes' rule.
    """

    learning_rate: float = 1.0

    def __post_init__(self) -> None:
        self._require_number("learning_rate")

    @property
    def ordinary(self) -> bool:
        return self.learning_rate == 1

    def objection(self, structure: Structure) -> str | None:
        return None

    def adjust(self, innovation: Innovation) -> Adjustment:
        return Adjustment(jnp.asarray(self.learning_rate))

    def loss(self, key: Array, candidates: Candidates) -> Loss:
        return Loss(-self.learning_rate * candidates.log_probs, jnp.asarray(self.learning_rate))
