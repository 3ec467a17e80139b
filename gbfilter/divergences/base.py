"""The seam between divergences and solvers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.numerics.innovation import Innovation
from gbfilter.options import Options
from gbfilter.program.findings import Departure, findings
from gbfilter.program.stage import Stage
from gbfilter.program.structure import Structure


@dataclass(frozen=True, eq=False)
class Candidates:
    """Weighted states that one step's observation is to judge."""

    stage: Stage
    states: Float[Array, "particles n"]
    weights: Float[Array, " particles"]

    @cached_property
    def log_probs(self) -> Float[Array, " particles"]:
        """The observation's log density under each state."""
        return jax.vmap(self.stage.log_prob)(self.states)


class Loss(NamedTuple):
    """The posterior is proportional to the prior times `exp(-values)`."""

    values: Float[Array, " particles"]
    weight: Array
    """1 for an observation trusted as ordinary Bayes would."""


class Adjustment(NamedTuple):
    """Assimilate `y + shift` with covariance `R / weight`."""

    weight: Array
    shift: Array | float = 0.0


class Divergence(Options, ABC):
    """A way to score an observation against a state."""

    def objection(self, structure: Structure) -> str | None:
        """Why it is not defined for a program's observations, and what to use, if it is not."""
        return None

    @property
    def ordinary(self) -> bool:
        """Whether the posterior is the one that Bayes' rule gives."""
        return False

    @abstractmethod
    def loss(self, key: Array, candidates: Candidates) -> Loss:
        """Each candidate's loss, up to a constant."""


class ConjugateDivergence(Divergence):
    """A divergence that turns one Gaussian analysis into another."""

    def objection(self, structure: Structure) -> str | None:
        for finding in findings(structure):
            if finding.observed and finding.departure is not Departure.NONLINEAR:
                return (
                    f"it needs Gaussian observations with a known spread, and {finding.text}. "
                    'Use divergence="beta", which is robust for any distribution'
                )
        return None

    @abstractmethod
    def adjust(self, innovation: Innovation) -> Adjustment:
        """The effective observation."""

    def loss(self, key: Array, candidates: Candidates) -> Loss:
        """The Gaussian loss of the effective observation, so particles share the closed form."""
        stage, weights = candidates.stage, candidates.weights
        means = jax.vmap(stage.observation_mean)(candidates.states)
        centre = weights @ means
        spread = (means - centre).T * jnp.sqrt(weights)
        adjustment = self.adjust(stage.innovation(centre, spread))

        def distance(mean: Array) -> Array:
            return stage.innovation(mean, spread[:, :0]).weighted(*adjustment).analyse().distance

        return Loss(0.5 * jax.vmap(distance)(means), adjustment.weight)
