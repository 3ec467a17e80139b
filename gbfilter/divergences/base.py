"""The seam between divergences and solvers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.errors import quoted
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.options import Options
from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.stage import Stage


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


class Divergence(Options, ABC):
    """A way to score an observation against a state."""

    def objection(self, structure: Structure) -> str | None:
        """Why it is not defined for a program's observations, and what to use, if it is not."""
        return None

    @property
    def ordinary(self) -> bool:
        """Whether the posterior is the one that Bayes' rule gives."""
        return False

    def continuous(self) -> "Divergence":
        """Nearly the same, with an update that has no jump to trip a gradient method."""
        return self

    @abstractmethod
    def loss(self, key: Array, candidates: Candidates) -> Loss:
        """Each candidate's loss, up to a constant."""


class ConjugateDivergence(Divergence):
    """A divergence that turns one Gaussian analysis into another."""

    per_entry: bool | None = None

    def objection(self, structure: Structure) -> str | None:
        for finding in findings(structure):
            if finding.unlike_gaussian_observation:
                return (
                    f"it needs Gaussian observations with a known spread, and {finding.text}. "
                    'Use divergence="beta", which is robust for any distribution'
                    + _factor_advice(structure)
                )
        return None

    @abstractmethod
    def adjust(self, innovation: Innovation) -> Adjustment:
        """The effective observation."""

    def weigh(self, innovation: Innovation, local: bool = False) -> Adjustment:
        """`adjust` the whole observation, or each entry by its own marginal."""
        if not (local if self.per_entry is None else self.per_entry) or self.ordinary:
            return self.adjust(innovation)
        weight, shift, _ = jax.vmap(self.adjust)(innovation.entrywise())
        return Adjustment(weight, jnp.ravel(shift))

    def adjust_for(self, candidates: Candidates) -> Adjustment:
        """`weigh` the observation against the candidates' mean and covariance."""
        stage, weights = candidates.stage, candidates.weights
        means = jax.vmap(stage.observation_mean)(candidates.states)
        centre = weights @ means
        spread = (means - centre).T * jnp.sqrt(weights)
        return self.weigh(stage.innovation(centre, spread, stage.observation_noise()))

    def loss(self, key: Array, candidates: Candidates) -> Loss:
        """The Gaussian loss of the effective observation, so particles share the closed form."""
        adjustment = self.adjust_for(candidates)
        return Loss(
            gaussian_losses(candidates.stage, candidates.states, adjustment), adjustment.weight
        )


def _factor_advice(structure: Structure) -> str:
    """The other remedy, for observed sites that are not Gaussian but do not see the state."""
    names = quoted(
        site.name
        for site in structure.observations
        if not (site.gaussian or structure.dependence_of(site.params).sources)
    )
    advice = f". Or, as a fit needs, write {names} as a `numpyro.factor` of the log density"
    return advice if names else ""


def gaussian_losses(
    stage: Stage, states: Array, adjustment: Adjustment
) -> Float[Array, " particles"]:
    """Half the squared distance of an effective observation from each state's expectation."""
    noise = stage.observation_noise()

    def loss(state: Array) -> Array:
        miss = stage.innovation(stage.observation_mean(state), jnp.zeros((len(noise), 0)), noise)
        return miss.adjusted(adjustment).analyse().distance / 2

    return jax.vmap(loss)(states)
