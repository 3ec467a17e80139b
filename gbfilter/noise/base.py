"""The seam between noise rules and solvers."""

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

# A run is doubted if more than this share of its steps stop at the cap on iterations.
_OFTEN = 0.05


class Inference(NamedTuple):
    """What a rule makes of one observation."""

    adjustment: Adjustment
    memory: Any
    log_predictive: Array
    diagnostics: dict[str, Array]
    variance: Array
    """Each entry's error variance, as expected before the observation."""
    large: Array | None = None
    """A variance that the error's own seldom exceeds, if `variance` is no guide to that."""


class Sampled(NamedTuple):
    """What the hierarchical model makes of one particle's error."""

    log_prob: Array
    memory: Any
    diagnostics: dict[str, Array]
    variance: Array


class Context(NamedTuple):
    """What a rule may know of the step besides its innovation."""

    key: Array
    stage: Stage
    local: bool = False
    """Whether the solver analyses locally, so that distant correlations are not to be trusted."""
    robust: bool = False
    """Whether a robust divergence will weigh the observation next."""


class NoiseRule(Options, ABC):
    """A model of the observation's error, with whatever it remembers from step to step."""

    takes_divergence: ClassVar[bool] = False
    """Whether it makes sense together with DSM or WoLF."""

    def objection(self, structure: Structure, particles: bool) -> str | None:
        """Why it cannot work on a program, or with particles, if it cannot."""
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
        """The effective observation for a Gaussian analysis."""

    def sample(self, context: Context, error: Innovation, memory: Any) -> Sampled:
        """Weigh one particle, whose `error` has no spread, and draw its own noise variables."""
        raise NotImplementedError

    def draw_error(
        self, key: Array, stage: Stage, diagnostics: Mapping[str, Array]
    ) -> Array | None:
        """A fresh error for a posterior predictive draw, if the program's own will not do."""
        return None

    def doubts(self, diagnostics: Mapping[str, np.ndarray]) -> list[str]:
        """Warnings that a finished run calls for."""
        unsettled = ~diagnostics.get("converged", np.ones(1, bool))
        if np.mean(unsettled) <= _OFTEN:
            return []
        return [
            f"{type(self).__name__} did not converge at {np.sum(unsettled)} of {len(unsettled)} "
            f"steps, first at step {np.argmax(unsettled)}. Raise `max_iterations`, or check that "
            "the model's noise has about the right size."
        ]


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
