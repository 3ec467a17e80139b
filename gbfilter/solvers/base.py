"""What the time loop asks of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.divergences import Divergence
from gbfilter.noise.base import NoiseRule
from gbfilter.numerics.innovation import Innovation
from gbfilter.options import Options
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Belief, Moments

Diagnostics = dict[str, Array]

TEMPERED_EVIDENCE = "log_tempered_evidence"
"""The diagnostic that a fit under a learning rate needs: the log of the forecast's mean of the
observation's density to that power. The time loop moves it out of what a result shows."""


class Scoring(NamedTuple):
    """How one step's observation is to be judged."""

    divergence: Divergence
    noise: NoiseRule | None = None
    memory: Any = None
    """What the noise rule has learned so far."""


class Info(NamedTuple):
    """What one step found."""

    predicted: Belief
    filtered: Belief
    forecast: Moments
    """The observation one step ahead, laid out like `Stage.data`."""
    diagnostics: Diagnostics
    """At least `"log_predictive"` and `"weight"`."""
    link: Any = None
    """What `Smoother.backward` needs of this step, when smoothing."""
    memory: Any = None
    """What the noise rule has learned after it."""
    innovation: Innovation | None = None
    """The forecast with its correlations, from a solver that knows them."""
    log_tempered_evidence: Array | None = None
    """The time loop fills this in from the diagnostic `TEMPERED_EVIDENCE`."""


class Solver(Options, ABC):
    """An algorithm as pure functions. Its state is any pytree whose shapes stay the same."""

    exact: ClassVar[bool] = False
    """Whether it gives the posterior itself, up to rounding, wherever it applies."""
    gaussian: ClassVar[bool] = False
    """Whether its belief is a Gaussian."""
    unbiased: ClassVar[bool] = False
    """Whether its likelihood is an unbiased estimate of the model's own."""
    differentiable: ClassVar[bool] = True
    mostly_sums: ClassVar[bool] = False
    """Whether its time goes into long sums, and not into products of matrices."""
    accuracy: ClassVar[str]
    """What a plan says of the answer."""

    @property
    def local(self) -> bool:
        """Whether it trusts no distant correlation, so that noise rules go entry by entry."""
        return False

    @abstractmethod
    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        """Why this solver cannot work here, if it cannot."""

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        """What a plan should add about this solver on this model."""
        return []

    def fitted(self, model: StateSpaceModel) -> "Solver":
        """The solver with whatever it must work out about a model before compiling.

        An input of the model that may take any value is given as a `jax.ShapeDtypeStruct`.
        """
        return self

    @abstractmethod
    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        """The state before the first step, and the origin's link."""

    @abstractmethod
    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        """Move the belief and assimilate one observation."""

    def remember(self, noise: NoiseRule, first: Stage) -> Any:
        """A noise rule's memory before the first step."""
        return noise.init(first, self.local)

    @abstractmethod
    def carried(self, state: Any) -> Belief:
        """The belief about the entries that pass to the next step."""

    def doubts(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        """Warnings that a finished run's diagnostics call for."""
        return []


class Smoother(Solver):
    """A solver that can also run backwards."""

    @abstractmethod
    def turn(self, key: Array, state: Any, num_paths: int | None) -> Any:
        """The first message of the backward pass: for marginals, or for this many joint paths."""

    @abstractmethod
    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        """The message for the step before, and this step's belief given all the data."""


def weight_diagnostics(weight: Array, observed: Array) -> Diagnostics:
    """The step's `"weight"`, and `"entry_weight"` if entries have their own. A gap has weight 1."""
    if weight.ndim == 0:
        return {"weight": jnp.where(jnp.any(observed), weight, 1.0)}
    overall = weight_diagnostics(
        jnp.sum(weight * observed) / jnp.maximum(jnp.sum(observed), 1), observed
    )
    return overall | {"entry_weight": jnp.where(observed, weight, 1.0)}
