"""The cycle that all ensemble solvers share: forecast, analysis, inflation."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.noise.base import Context, NoiseRule
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.numerics.roots import covariance_root, variances
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import analysis_notes, analysis_objection, assess, lost_track
from gbfilter.solvers.base import Diagnostics, Info, Scoring, Smoother
from gbfilter.solvers.beliefs import Belief, Moments, Particles
from gbfilter.solvers.ensemble import smoother
from gbfilter.solvers.ensemble.gain import Anomalies, Gain, Tapered, gain_of
from gbfilter.solvers.ensemble.geometry import locate

Members = Float[Array, "members n"]


@dataclass(frozen=True)
class EnsembleSolver(Smoother):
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
        adjustment: Adjustment,
        stage: Stage,
        scoring: Scoring,
    ) -> Float[Array, "n members"]:
        """Each member's analysis, less the forecast's mean."""

    @property
    def local(self) -> bool:
        """Whether it analyses each point on its own."""
        return False

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if self.localization is not None:
            locate(self.localization, model.layout)
        return analysis_objection(model, scoring)

    def notes(self, model: StateSpaceModel) -> list[str]:
        notes = analysis_notes(model)
        if self.localization and (count := locate(self.localization, model.layout).elsewhere.size):
            notes.append(f"{count} entries of the state have no position, and are global.")
        return notes

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Members, Any]:
        members = origin.sample_transition(key, jnp.zeros((self.num_particles, 0)))
        carried = members[:, : origin.carried_size]
        return carried, smoother.Link(members, carried, jnp.ones(())) if smoothing else None

    def step(
        self, key: Array, state: Members, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Members, Info]:
        move_key, noise_key, update_key = jax.random.split(key, 3)
        forecast = stage.sample_transition(move_key, state)
        mean, anomalies = decompose(forecast)
        expected, spread = decompose(jax.vmap(stage.observation_mean)(forecast))
        noise = stage.observation_noise(mean)
        innovation = stage.innovation(expected, spread, noise)
        rule, structure = scoring.noise, stage.layout.structure
        # Judging each entry alone needs no correlations, and so no sensor-by-sensor taper.
        alone = self.local and (rule is None or rule.by_entry(structure, local=True))
        judged = innovation if alone else self.tapered(innovation, stage)
        adjustment, _, diagnostics, variance, memory = assess(
            scoring, Context(noise_key, stage, self.local), judged, noise
        )
        departures = self.update(update_key, anomalies, innovation, adjustment, stage, scoring)

        inflation = jnp.where(jnp.any(stage.observed), self.inflation, 1.0)
        centre = jnp.mean(departures, axis=1)
        members = mean + centre + inflation * (departures.T - centre)
        size = stage.carried_size
        link = smoother.Link(members, forecast[:, :size], inflation) if smoothing else None
        observation = Moments(expected, variances(spread) + variance)
        return members[:, :size], Info(
            Particles(forecast), Particles(members), observation, diagnostics, link, memory
        )

    def tapered(self, innovation: Innovation, stage: Stage) -> Innovation:
        """The innovation with the forecast's covariance localized."""
        if self.localization is None:
            return innovation
        taper = self.localization.correlation(locate(self.localization, stage.layout).sensors)
        return innovation._replace(
            spread=covariance_root(taper * (innovation.spread @ innovation.spread.T))
        )

    def global_gain(self, innovation: Innovation, adjustment: Adjustment, stage: Stage) -> Gain:
        """One gain for the whole state, with tapered covariances if localized."""
        adjusted = innovation.adjusted(adjustment)
        if self.localization is None:
            return gain_of(adjusted)
        cross = jnp.asarray(locate(self.localization, stage.layout).cross_taper())
        return Tapered.of(adjusted, self.tapered(innovation, stage).adjusted(adjustment), cross)

    def remember(self, noise: NoiseRule, first: Stage) -> Any:
        return noise.init(first, self.local)

    def carried(self, state: Members) -> Belief:
        return Particles(state)

    def turn(self, key: Array, state: Members, num_paths: int | None) -> smoother.Message:
        return smoother.turn(key, state, num_paths)

    def backward(
        self, key: Array, message: smoother.Message, link: smoother.Link, stage: Stage
    ) -> tuple[smoother.Message, Belief, Diagnostics]:
        return *smoother.backward(message, link, stage, self.localization), {}

    def doubts(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        more = "a shorter half-width" if self.localization else "gb.LETKF with a `localization`"
        return lost_track(diagnostics, f"more `inflation`, more members, {more}")


def decompose(members: Members) -> tuple[Float[Array, " n"], Anomalies]:
    """The mean, and a root of the unbiased covariance."""
    mean = jnp.mean(members, axis=0)
    return mean, (members - mean).T / (len(members) - 1) ** 0.5
