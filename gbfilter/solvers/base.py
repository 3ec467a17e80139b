"""The interface of a solver: the methods that the engine calls, and what a solver can declare."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.divergences import Beta, Divergence
from gbfilter.divergences.kl import is_tempered
from gbfilter.noise.base import NoiseRule
from gbfilter.numerics.innovation import Innovation
from gbfilter.program.analysis import findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers import fit_scores
from gbfilter.solvers.beliefs import Belief, Moments
from gbfilter.solvers.fit_scores import FitScore
from gbfilter.solvers.released_names import ReleasedNames
from gbfilter.solvers.time_loop import Diagnostics, Report, Sweep, TimeLoop, nothing

PLAIN_SUMS = (("xla_cpu_experimental_ynn_fusion_type", ""),)
"""Turns off XLA's library for long sums, which spends more on its threads than it gains."""
_TINY = 200_000  # a Gaussian filter does this much work in far less time than it takes to compile


class Scoring(NamedTuple):
    """The divergence and the noise rule that a solver must apply to an observation.

    Attributes:
        divergence: The loss that takes the place of the negative log likelihood.
        noise: The rule that learns the observation noise, or `None`.
        memory: What that rule has learned up to the previous step.

    Examples:
        >>> import gbfilter as gb
        >>> gb.extend.Scoring(gb.KL()).divergence.ordinary
        True
    """

    divergence: Divergence
    noise: NoiseRule | None = None
    memory: Any = None


class Info(NamedTuple):
    """What `Solver.step` reports about one step.

    Attributes:
        predicted: The belief about the whole state before the observation.
        filtered: The same after it.
        forecast: The observation's moments one step ahead, laid out like `Stage.data`.
        diagnostics: Arrays for `result.diagnostics`. They must include `"log_predictive"`, the
            observation's log density given the past, and `"weight"`, which is 1 under Bayes' rule.
        link: What `Solver.backward` needs from this step, when smoothing.
        memory: What the noise rule has learned after this step.
        innovation: The forecast with its correlations, if the solver knows them.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Gaussian, Info, Moments
        >>> belief = Gaussian(jnp.zeros(1), jnp.eye(1))
        >>> forecast = Moments(jnp.zeros(1), jnp.ones(1))
        >>> Info(belief, belief, forecast, {"log_predictive": 0.0, "weight": 1.0}).link is None
        True
    """

    predicted: Belief
    filtered: Belief
    forecast: Moments
    diagnostics: Diagnostics
    link: Any = None
    memory: Any = None
    innovation: Innovation | None = None


class KnownEntries(NamedTuple):
    """Entries whose values are known exactly, and that must join a stored belief."""

    values: np.ndarray
    """The enlarged state, with the known values in their places and zero elsewhere."""
    old: np.ndarray
    """Which entries of the enlarged state the stored belief already has."""

    def inserted(self, arrays: Mapping[str, Any], name: str, *leading: int) -> np.ndarray | None:
        """The stored array `name` with these entries added, or `None` if its shape is wrong."""
        empty = not any(key.startswith("belief") for key in arrays)
        if np.shape(arrays.get(name, 0.0)) != (() if empty else (*leading, self.old.sum())):
            return None
        whole = np.tile(self.values, (*leading, 1))
        whole[..., self.old] = arrays.get(name, 0.0)
        return whole


class Solver(ReleasedNames, ABC):
    """A filtering algorithm. Subclass it with `objection`, `init`, `step` and `carried`.

    The methods must be pure JAX functions. The solver's state is any pytree of arrays whose shapes
    stay the same from step to step. Its arguments are the settings that the subclass defines, and
    the class attributes below tell the engine what it can do. docs/extending.md has a whole solver.

    Examples:
        >>> import gbfilter as gb
        >>> isinstance(gb.Kalman(), gb.extend.Solver), gb.Kalman().can_smooth
        (True, True)
        >>> gb.ParticleFilter().noisy_likelihood
        True
    """

    accuracy: ClassVar[str] = "of unstated accuracy"
    """What `Filter.explain` says about the answer."""
    exact: ClassVar[bool] = False
    """Whether it gives the posterior itself, up to rounding, wherever it applies."""
    gaussian: ClassVar[bool] = False
    """Whether its belief is a Gaussian."""
    unbiased: ClassVar[bool] = False
    """Whether its likelihood is an unbiased estimate of the model's own."""
    differentiable: ClassVar[bool] = True
    """Whether automatic differentiation gives a valid gradient of its results."""
    has_diffuse_start: ClassVar[bool] = False
    """Whether it can start from a flat prior, from which nothing can be drawn."""
    carries_parameters: ClassVar[bool] = False
    """Whether its state can hold any static site, not only Gaussian ones that enter affinely."""
    handles_heavy_tails: ClassVar[bool] = False
    """Whether it uses a heavy-tailed observation's own density. If not, it gets a noise rule."""
    samples_noise: ClassVar[bool] = False
    """Whether it applies a noise rule through `NoiseRule.sample`, and not `NoiseRule.infer`."""
    likelihood_jumps: ClassVar[float] = 0.0
    """By how much its log likelihood may jump as parameters change, for which a search allows."""
    splits_series: ClassVar[bool] = False
    """Whether the independent series in a plate should be filtered one by one."""
    shards_members: ClassVar[bool] = False
    """Whether the first axis of its state counts members, which several devices may share."""

    @property
    def can_smooth(self) -> bool:
        """Whether it implements `start_backward` and `backward`."""
        return type(self).backward is not Solver.backward

    @property
    def noisy_likelihood(self) -> bool:
        """Whether fitting must treat its likelihood as a random estimate, with a new key each time.

        By default this is so for a solver that is not `differentiable`.
        """
        return not self.differentiable

    @property
    def unbiased_as_configured(self) -> bool:
        """Whether it is `unbiased` with its present settings. A `jitter` setting adds bias."""
        return self.unbiased and not getattr(self, "jitter", 0)

    @property
    def belief_sample_size(self) -> int | None:
        """The number of particles or members, which is its `num_particles` if it has that."""
        return getattr(self, "num_particles", None)

    @property
    def has_steady_state(self) -> bool:
        """Whether its state is a `Gaussian`, cheap to update, whose root ignores the data's values.

        The engine then shares the root between series, and stops updating it once it converges.
        """
        return False

    @property
    def local(self) -> bool:
        """Whether it is localized, so that observations are weighed entry by entry by default."""
        return False

    @abstractmethod
    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        """The reason why it cannot handle this model, divergence or noise rule, or `None`."""

    def is_exact(self, scoring: Scoring) -> bool:
        """Whether it is `exact` under this divergence and noise rule too."""
        is_fitted = self.gaussian and isinstance(scoring.divergence, Beta)
        return self.exact and scoring.noise is None and not is_fitted

    def parameters(self, structure: Structure) -> list[str]:
        """The static sites that its state cannot hold, which need values or a fit."""
        return findings.parameters(structure, self.linearises_parameters)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        """Extra lines for `Filter.explain` about this solver on this model."""
        return []

    def precompute(self, model: StateSpaceModel) -> "Solver":
        """Return the solver with anything that it precomputes from the model before compiling.

        An input of the model that may take any value is given as a `jax.ShapeDtypeStruct`.
        """
        return self

    def configure(self, noise: NoiseRule | None, model: StateSpaceModel) -> "Solver":
        """Return the solver for this noise rule, if the shape of its state depends on that.

        `model` is what each run of the solver sees: of a plate, one series.
        """
        return self

    @abstractmethod
    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        """Return the state before the first step, and its link for smoothing or `None`.

        `origin` is a stage with no observation, whose transition draws the initial state.
        """

    @abstractmethod
    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        """Predict, assimilate one observation, and return the new state and a report."""

    def remember(self, noise: NoiseRule, first: Stage) -> Any:
        """A noise rule's memory before the first step."""
        return jax.tree.map(jnp.asarray, noise.init(first, self.local))

    @abstractmethod
    def carried(self, state: Any) -> Belief:
        """The belief about the entries that pass to the next step."""

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        """The warnings to give the user, judging by a finished run's diagnostics."""
        return []

    def start_backward(self, key: Array, state: Any, num_paths: int | None) -> Any:
        """Start the backward pass from the last state: for marginals, or for this many paths."""
        raise NotImplementedError(f"{type(self).__name__} needs `start_backward` to smooth.")

    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        """Return the message for the step before, and this step's belief given all the data."""
        raise NotImplementedError(f"{type(self).__name__} needs a `backward` method to smooth.")

    def log_likelihood(self, loop: TimeLoop) -> Array:
        """That of one series. By default it is the sum of the steps' `"log_predictive"`."""
        return loop.forward(nothing).end.log_likelihood

    def fit_score(self, loop: TimeLoop) -> FitScore:
        """What a fit maximises for one series: the log likelihood, or a divergence's own score."""
        if is_tempered(loop.divergence):
            return fit_scores.tempered_evidence(loop, type(self).__name__)
        if fit_scores.is_robust(loop.divergence):
            return fit_scores.robust_score(loop, may_sample=self.noisy_likelihood)
        return FitScore(self.log_likelihood(loop))

    def smooth(
        self,
        loop: TimeLoop,
        report: Report,
        extras: Callable[[Info, Stage], Any],
        num_paths: int | None,
    ) -> Sweep:
        """Smooth one whole series. By default that takes one pass forwards, and one backwards."""
        return loop.sweep(report, extras, num_paths)

    def start_paths(self, key: Array, state: Any, count: int) -> Any:
        """Draws from a state, from which `simulate` goes on. They have a first axis of `count`."""
        return self.carried(state).sample(key, count)

    def simulate(self, key: Array, paths: Any, stage: Stage) -> tuple[Any, Array, Array | None]:
        """Take a step with no data: the paths, their states, and any observations of its own."""
        states = stage.sample_transition(key, paths)
        return states[:, : stage.carried_size], states, None

    def cpu_options(self, work: int, batched: bool) -> tuple[tuple[str, Any], ...]:
        """The settings with which XLA best compiles so much `work`, for one series or a batch."""
        if self.mostly_sums or (batched and self.gaussian):
            return PLAIN_SUMS
        return (("xla_backend_optimization_level", 1),) if self.gaussian and work <= _TINY else ()

    def with_known_entries(
        self, arrays: dict[str, Any], known: KnownEntries
    ) -> dict[str, Any] | None:
        """A checkpoint's arrays with more entries in the belief, or `None` if it cannot add them.

        A stream needs this when an observation that is fed back is missing for the first time.
        """
        return None

    def as_reference(self, num_particles: int) -> "Solver | None":
        """The solver for `Filter.reference` to run, or `None` for the plain particle filter."""
        return None


def weight_diagnostics(weight: Array, observed: Array) -> Diagnostics:
    """The step's `"weight"`, and `"entry_weight"` if entries have their own. A gap has weight 1."""
    if jnp.ndim(weight) == 0:
        return {"weight": jnp.where(jnp.any(observed), weight, 1.0)}
    overall = weight_diagnostics(
        jnp.sum(weight * observed) / jnp.maximum(jnp.sum(observed), 1), observed
    )
    return overall | {"entry_weight": jnp.where(observed, weight, 1.0)}
