"""The interface of a divergence, which replaces the log likelihood in a solver's update."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.divergences.deviance import deviance_residuals, entry_log_probs
from gbfilter.errors import ModelError
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.options import Options
from gbfilter.program.analysis.findings import has_gaussian_observations
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.stage import Stage


@dataclass(frozen=True, eq=False)
class Candidates:
    """The weighted particles for which `Divergence.loss` computes a loss.

    Args:
        stage: The step, with its observation.
        states: One predicted state in each row.
        weights: Their weights before the observation, which sum to 1.

    Examples:
        >>> from gbfilter.extend import Divergence, Loss
        >>> class Halved(Divergence):
        ...     def loss(self, key, candidates):
        ...         return Loss(-0.5 * candidates.log_probs, 0.5)
    """

    stage: Stage
    states: Float[Array, "particles n"]
    weights: Float[Array, " particles"]

    @cached_property
    def log_probs(self) -> Float[Array, " particles"]:
        """The observation's log density under each state."""
        return jax.vmap(self.stage.log_prob)(self.states)


class Loss(NamedTuple):
    """Each particle's loss. The posterior is proportional to the prior times `exp(-values)`.

    Attributes:
        values: One loss for each particle, up to a constant.
        weight: The number to report as the step's weight: 1 means as much as under Bayes' rule.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Loss
        >>> Loss(jnp.array([0.5, 2.0]), weight=1.0).values.shape
        (2,)
    """

    values: Float[Array, " particles"]
    weight: Array


class Divergence(Options, ABC):
    """A loss that replaces the negative log likelihood. Subclass it with `loss`.

    It works with particles. For the Gaussian and ensemble solvers too, see `ConjugateDivergence`.
    Its arguments are the settings that the subclass defines.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Divergence, Loss
        >>> class Capped(Divergence):
        ...     def __init__(self, most):
        ...         self.most = most
        ...     def loss(self, key, candidates):
        ...         return Loss(jnp.minimum(-candidates.log_probs, self.most), 1.0)
        >>> print(Capped(10.0))
        Capped(most=10.0)
    """

    combines_with_noise_rule: ClassVar[bool] = False
    """Whether it can weigh an observation against the noise that a rule has learned."""

    @property
    def constant_weight(self) -> bool:
        """Whether it gives every observation the same weight, whatever its value."""
        return False

    def objection(self, structure: Structure) -> str | None:
        """The reason why it cannot score this model's observations, with a remedy, or `None`."""
        return None

    @property
    def ordinary(self) -> bool:
        """Whether the posterior is the one that Bayes' rule gives."""
        return False

    def continuous(self) -> "Divergence":
        """A close approximation whose update has no jumps, for fitting by gradients."""
        return self

    def localized(self) -> "Divergence":
        """The divergence that makes any solver weigh entries as a localized solver would."""
        return self

    @abstractmethod
    def loss(self, key: Array, candidates: Candidates) -> Loss:
        """Each candidate's loss, up to a constant."""


class ConjugateDivergence(Divergence):
    """A divergence that reweights or shifts a Gaussian observation. Subclass it with `adjust`.

    The update stays Gaussian, so it works with every solver. An observation that is not Gaussian is
    weighed by its deviance residual, and its density is raised to that weight.

    Attributes:
        per_entry: If the subclass has this setting, whether `adjust` is applied to each entry of
            the observation separately. By default only a localized solver does that.

    Examples:
        >>> from gbfilter.extend import Adjustment, ConjugateDivergence
        >>> class Cauchy(ConjugateDivergence):
        ...     def adjust(self, innovation):
        ...         return Adjustment(weight=1 / (1 + innovation.analyse().distance))
        >>> print(Cauchy())
        Cauchy()
    """

    per_entry: bool | None = None

    combines_with_noise_rule = True

    def localized(self) -> Divergence:
        return self._with(per_entry=True) if self.per_entry is None else self

    def objection(self, structure: Structure) -> str | None:
        if has_gaussian_observations(structure):
            return None
        for site in structure.observations:
            if site.is_factor:
                return f"the factor {site.name!r} has no residual to weigh"
            if site.heavy_tailed:
                return (
                    f"{site.name!r} is {site.distribution.name}, whose tails already discount "
                    "outliers, so the two would do it twice"
                )
            if site.distribution.event_dim and not site.gaussian:
                return (
                    f"the entries of {site.name!r} are one draw, and so have no residuals to weigh"
                )
        return None

    @abstractmethod
    def adjust(self, innovation: Innovation) -> Adjustment:
        """The weight, and any shift, with which to assimilate this observation."""

    def weigh(self, innovation: Innovation, local: bool = False) -> Adjustment:
        """`adjust` the whole observation, or each entry by its own marginal."""
        if not (local if self.per_entry is None else self.per_entry) or self.ordinary:
            adjustment = self.adjust(innovation)
            return adjustment._replace(weight=jnp.asarray(adjustment.weight))
        weight, shift, noise = jax.vmap(self.adjust)(innovation.entrywise())
        if noise is not None:
            raise ModelError(
                f"{type(self).__name__} cannot go entry by entry, because its `adjust` replaces "
                "the noise. Return a weight instead, or set `per_entry = False`."
            )
        return Adjustment(jnp.ravel(weight), jnp.ravel(shift))

    def adjust_for(self, candidates: Candidates) -> Adjustment:
        """`weigh` the observation against the candidates' mean and covariance."""
        stage, weights = candidates.stage, candidates.weights
        if not has_gaussian_observations(stage.layout.structure):
            return Adjustment(
                self.weigh(deviance_residuals(stage, candidates.states, weights)).weight
            )
        means = stage.observation_means(candidates.states, weights)
        centre = weights @ means
        spread = (means - centre).T * jnp.sqrt(weights)
        return self.weigh(stage.innovation(centre, spread, stage.observation_noise()))

    def loss(self, key: Array, candidates: Candidates) -> Loss:
        """The loss of the adjusted observation, so that all solvers have one target."""
        adjustment = self.adjust_for(candidates)
        loss = partial(adjusted_loss, candidates.stage, adjustment)
        return Loss(jax.vmap(loss)(candidates.states), adjustment.weight)


def adjusted_loss(stage: Stage, adjustment: Adjustment, state: Array) -> Float[Array, ""]:
    """The weighted negative log density; for a Gaussian, half the adjusted squared distance."""
    if has_gaussian_observations(stage.layout.structure):
        noise = stage.observation_noise()
        miss = stage.innovation(stage.observation_mean(state), jnp.zeros((len(noise), 0)), noise)
        return miss.adjusted(adjustment).analyse().distance / 2
    terms = entry_log_probs(stage, state, stage.data)
    return -jnp.sum(adjustment.weight * jnp.where(adjustment.weight > 0, terms, 0.0))
