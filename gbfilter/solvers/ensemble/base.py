"""The cycle that all ensemble solvers share: forecast, analysis, inflation."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.divergences import Divergence
from gbfilter.numerics.innovation import Innovation, noise_variances
from gbfilter.numerics.roots import covariance_root, variances
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import analysis_objection, assess, lost_track
from gbfilter.solvers.base import Diagnostics, Info, Solver
from gbfilter.solvers.beliefs import Belief, Moments, Particles
from gbfilter.solvers.ensemble import smoother
from gbfilter.solvers.ensemble.gain import Anomalies, Gain, Tapered, gain_of
from gbfilter.solvers.ensemble.geometry import locate

Members = Float[Array, "members n"]


@dataclass(frozen=True)
class EnsembleSolver(Solver):
    """A subclass says only how the members are moved by an observation."""

    num_particles: int = 100
    inflation: float = 1.0
    localization: GaspariCohn | None = None

    accuracy = "not exact: it updates a finite ensemble as if it were Gaussian"
    _traced = ("inflation",)

    def __post_init__(self) -> None:
        self._require_count("num_particles", 2)
        self._require_number("inflation", 1, closed=True)
        if not isinstance(self.localization, GaspariCohn | None):
            self._reject("localization", "a gb.GaspariCohn or None")

    @abstractmethod
    def update(
        self,
        key: Array,
        anomalies: Anomalies,
        innovation: Innovation,
        stage: Stage,
        divergence: Divergence,
    ) -> tuple[Float[Array, "n members"], Diagnostics]:
        """Each member's analysis, less the forecast's mean."""

    def objection(self, model: StateSpaceModel, divergence: Divergence) -> str | None:
        structure = model.structure
        for site in structure.coefficients + structure.step_draws:
            if site.distribution.discrete and site.value in model.layout.state:
                return f"{site.name!r} is discrete, and a linear update would not keep it so"
        if self.localization is not None:
            locate(self.localization, model.layout)
        return analysis_objection(model, divergence)

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Members, Any]:
        members = origin.sample_transition(key, jnp.zeros((self.num_particles, 0)))
        carried = members[:, : origin.carried_size]
        return carried, smoother.Link(members, carried, jnp.ones(())) if smoothing else None

    def step(
        self, key: Array, state: Members, stage: Stage, divergence: Divergence, smoothing: bool
    ) -> tuple[Members, Info]:
        move_key, update_key = jax.random.split(key)
        forecast = stage.sample_transition(move_key, state)
        mean, anomalies = decompose(forecast)
        expected, spread = decompose(jax.vmap(stage.observation_mean)(forecast))
        noise = stage.observation_noise(mean)
        innovation = stage.innovation(expected, spread, noise)
        departures, diagnostics = self.update(update_key, anomalies, innovation, stage, divergence)

        inflation = jnp.where(jnp.any(stage.observed), self.inflation, 1.0)
        centre = jnp.mean(departures, axis=1)
        members = mean + centre + inflation * (departures.T - centre)
        size = stage.carried_size
        link = smoother.Link(members, forecast[:, :size], inflation) if smoothing else None
        observation = Moments(expected, variances(spread) + noise_variances(noise))
        return members[:, :size], Info(
            Particles(forecast), Particles(members), observation, diagnostics, link
        )

    def global_gain(
        self, innovation: Innovation, stage: Stage, divergence: Divergence
    ) -> tuple[Gain, Innovation, Diagnostics]:
        """One gain for the whole state, tapered if localized, and the innovation it acts on."""
        if self.localization is None:
            adjustment, _, diagnostics = assess(divergence, innovation)
            innovation = innovation.adjusted(adjustment)
            return gain_of(innovation), innovation, diagnostics
        geometry = locate(self.localization, stage.layout)
        covariance = innovation.spread @ innovation.spread.T
        root = covariance_root(self.localization.correlation(geometry.sensors) * covariance)
        tapered = innovation._replace(spread=root)
        adjustment, _, diagnostics = assess(divergence, tapered)
        innovation, tapered = innovation.adjusted(adjustment), tapered.adjusted(adjustment)
        return (
            Tapered.of(innovation, tapered, jnp.asarray(geometry.cross_taper())),
            innovation,
            diagnostics,
        )

    def carried(self, state: Members) -> Belief:
        return Particles(state)

    def turn(self, key: Array, state: Members, num_paths: int | None) -> smoother.Message:
        return smoother.turn(key, state, num_paths)

    def backward(
        self, key: Array, message: smoother.Message, link: smoother.Link, stage: Stage
    ) -> tuple[smoother.Message, Belief, Diagnostics]:
        return *smoother.backward(message, link, stage, self.localization), {}

    def doubts(self, diagnostics: Mapping[str, np.ndarray], divergence: Divergence) -> list[str]:
        more = "a shorter half-width" if self.localization else "gb.LETKF with a `localization`"
        return lost_track(diagnostics, f"more `inflation`, more members, {more}")


def decompose(members: Members) -> tuple[Float[Array, " n"], Anomalies]:
    """The mean, and a root of the unbiased covariance."""
    mean = jnp.mean(members, axis=0)
    return mean, (members - mean).T / (len(members) - 1) ** 0.5
