"""The interface of a noise rule, which learns the observation noise while a solver filters."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from gbfilter.numerics.innovation import Adjustment, Innovation, Noise
from gbfilter.options import Options
from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.stage import Stage

# A run draws a warning if more than this share of its steps stop at the cap on iterations.
_OFTEN = 0.05


class Inference(NamedTuple):
    """What `NoiseRule.infer` returns for one observation.

    Attributes:
        adjustment: The weight or the noise with which the solver is to assimilate it.
        memory: What the rule has now learned, with the same shapes as before.
        log_predictive: The observation's log density given the past.
        diagnostics: Arrays to add to `result.diagnostics`.
        variance: Each entry's error variance, as expected before the observation.
        large: A variance that the error's own seldom exceeds, if `variance` is no guide to that.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Adjustment, Inference
        >>> Inference(Adjustment(weight=0.5), (), -1.2, {}, variance=jnp.ones(3)).adjustment.weight
        0.5
    """

    adjustment: Adjustment
    memory: Any
    log_predictive: Array
    diagnostics: dict[str, Array]
    variance: Array
    large: Array | None = None


class Sampled(NamedTuple):
    """What `NoiseRule.sample` returns for one particle.

    Attributes:
        log_prob: The observation's log density given the particle and its memory.
        memory: What this particle has now learned about the noise.
        diagnostics: Arrays to average over the particles and add to `result.diagnostics`.
        variance: Each entry's error variance, as expected before the observation.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Sampled
        >>> Sampled(-1.2, memory=(), diagnostics={}, variance=jnp.ones(3)).log_prob
        -1.2
    """

    log_prob: Array
    memory: Any
    diagnostics: dict[str, Array]
    variance: Array


class Context(NamedTuple):
    """What a noise rule is told about a step, besides its innovation.

    Attributes:
        key: A random key for this step.
        stage: The step of the model.
        local: Whether the solver is localized, so that distant correlations are unreliable.
        robust: Whether a robust divergence will weigh the observation after the rule.

    Examples:
        >>> import jax
        >>> from gbfilter.extend import Context
        >>> Context(jax.random.key(0), stage=None).robust
        False
    """

    key: Array
    stage: Stage
    local: bool = False
    robust: bool = False


class NoiseRule(Options, ABC):
    """A model of the observation noise that may learn from step to step. Subclass it with `infer`.

    Add `init` if it has a memory, and `sample` for particle filters. Its arguments are the settings
    that the subclass defines.

    Examples:
        >>> from gbfilter.extend import Adjustment, Inference, NoiseRule
        >>> class Doubled(NoiseRule):
        ...     def infer(self, context, innovation, memory):
        ...         wider = innovation._replace(noise=2 * innovation.noise)
        ...         score = wider.analyse().log_density
        ...         variance = wider.without_spread().variances()
        ...         adjustment = Adjustment(1.0, noise=wider.noise)
        ...         return Inference(adjustment, memory, score, {}, variance)
        >>> Doubled().can_sample
        False
    """

    takes_divergence: ClassVar[bool] = False
    """Whether it may be combined with a robust divergence such as DSM or WoLF."""
    pools_series: ClassVar[bool] = False
    """Whether it learns from all the series in a plate together, so that they cannot be split."""
    needs_hypotheses: ClassVar[bool] = False
    """Whether only a bank of filters, such as `GaussianSum`, can apply it."""

    _renamed = (("doubts", "warnings"),)

    @property
    def can_sample(self) -> bool:
        """Whether it implements `sample`, which particle filters need."""
        return type(self).sample is not NoiseRule.sample

    @property
    def has_hindsight(self) -> bool:
        """Whether it implements `in_hindsight`."""
        return type(self).in_hindsight is not NoiseRule.in_hindsight

    def localized(self) -> "NoiseRule":
        """The rule that makes any solver treat entries as a localized solver would."""
        return self._with(per_entry=True) if getattr(self, "per_entry", False) is None else self

    def objection(self, structure: Structure, particles: bool) -> str | None:
        """The reason why it cannot work on this model, with or without particles, or `None`."""
        for finding in findings(structure):
            if finding.unlike_gaussian_observation:
                return f"it needs Gaussian observations with a known spread, and {finding.text}"
        return None

    def by_entry(self, structure: Structure, local: bool) -> bool:
        """Whether each entry's error is judged on its own."""
        return False

    def init(self, stage: Stage, local: bool) -> Any:
        """The memory before the first step, which is `stage`."""
        return ()

    @abstractmethod
    def infer(self, context: Context, innovation: Innovation, memory: Any) -> Inference:
        """Learn from one observation, and tell a Gaussian or ensemble solver how to weigh it."""

    def sample(self, context: Context, error: Innovation, memory: Any) -> Sampled:
        """Score one particle and update its memory. `error` is the data less its prediction."""
        raise NotImplementedError

    def in_hindsight(self, steps: int, stage: Stage) -> "Hindsight | None":
        """The rule with which `smooth` starts to estimate the noise again, or `None` not to."""
        return None

    def draw_error(
        self, key: Array, stage: Stage, diagnostics: Mapping[str, Array]
    ) -> Array | None:
        """Draw an error for the posterior predictive, or return `None` to use the model's noise."""
        return None

    def warnings(self, diagnostics: Mapping[str, np.ndarray]) -> list[str]:
        """The warnings to give the user, judging by a finished run's diagnostics."""
        unsettled = ~diagnostics.get("converged", np.ones(1, bool))
        if np.mean(unsettled) <= _OFTEN:
            return []
        return [
            f"{type(self).__name__} did not converge at {np.sum(unsettled)} of {len(unsettled)} "
            f"steps, first at step {np.argmax(unsettled)}. Raise `max_iterations`, or check that "
            "the model's noise has about the right size."
        ]


class Hindsight(NoiseRule):
    """A rule that has seen the whole series. The smoother runs under it, and it is revised."""

    most_passes: ClassVar[int]

    def by_entry(self, structure: Structure, local: bool) -> bool:
        return local

    @abstractmethod
    def revised(
        self, errors: Array, error_variance: Array, observed: Array
    ) -> tuple["Hindsight", Array]:
        """The next rule, and whether it has settled, from the smoothed errors and their variances.

        They have a row for each step, and are in units of the model's own noise.
        """

    @abstractmethod
    def diagnostics(self) -> dict[str, Array]:
        """Arrays over time, which replace those of the filter."""


def correlation_objection(structure: Structure) -> str | None:
    """Why particles cannot give each entry a scale of its own, if they cannot."""
    for site in structure.observations:
        if site.distribution.event_dim:
            return f"particles need independent entries for `per_entry`. Make {site.name!r} Normal"
    return None


def gaussian_error(key: Array, noise: Noise) -> Array:
    """One draw of Gaussian noise."""
    white = jax.random.normal(key, noise.shape[-1:])
    return noise * white if noise.ndim == 1 else noise @ white
