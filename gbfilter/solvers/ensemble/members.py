"""The cycle of every solver that holds equally weighted members: forecast, analysis, inflation."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.numerics.circle import unwrapped
from gbfilter.numerics.innovation import Innovation, Noise
from gbfilter.numerics.roots import variances
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.program.analysis.findings import parameters
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import analysis_notes, analysis_objection, lost_track
from gbfilter.solvers.base import Info, KnownEntries, Scoring, Solver
from gbfilter.solvers.beliefs import Belief, Moments, Particles
from gbfilter.solvers.ensemble import smoother
from gbfilter.solvers.ensemble.gain import Anomalies
from gbfilter.solvers.time_loop import Diagnostics

Members = Float[Array, "members n"]


class Assimilated(NamedTuple):
    """The members after an observation, and what was found on the way."""

    members: Members
    forecast: Moments
    diagnostics: Diagnostics
    memory: Any = None


class MemberSolver(Solver):
    """A subclass says only how an observation moves the members."""

    num_particles: int

    shards_members = True

    @abstractmethod
    def assimilate(
        self, key: Array, forecast: Members, stage: Stage, scoring: Scoring
    ) -> Assimilated:
        """Update the forecast members with the step's observation."""

    def tuning(self) -> tuple[float, GaspariCohn | None]:
        """The inflation and the localization."""
        return 1.0, None

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        return analysis_objection(model, scoring)

    def parameters(self, structure: Structure) -> list[str]:
        return parameters(structure, linearised=True)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return analysis_notes(model)

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Members, Any]:
        members = origin.sample_transition(key, jnp.zeros((self.num_particles, 0)))
        carried = members[:, : origin.carried_size]
        return carried, smoother.Link(members, carried, jnp.ones(())) if smoothing else None

    def step(
        self, key: Array, state: Members, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Members, Info]:
        move_key, analysis_key = jax.random.split(key)
        forecast = unwrapped(stage.sample_transition(move_key, state), stage.state_periods())
        members, observation, diagnostics, memory = self.assimilate(
            analysis_key, forecast, stage, scoring
        )
        any_data = jnp.any(stage.observed)
        inflation, centre = jnp.where(any_data, self.tuning()[0], 1.0), jnp.mean(members, axis=0)
        members = jnp.where(any_data, centre + inflation * (members - centre), forecast)
        size = stage.carried_size
        link = smoother.Link(members, forecast[:, :size], inflation) if smoothing else None
        return members[:, :size], Info(
            Particles(forecast), Particles(members), observation, diagnostics, link, memory
        )

    def carried(self, state: Members) -> Belief:
        return Particles(state)

    def with_known_entries(
        self, arrays: dict[str, Any], known: KnownEntries
    ) -> dict[str, Any] | None:
        members = known.inserted(arrays, "belief", self.num_particles)
        return None if members is None else arrays | {"belief": members}

    def start_backward(self, key: Array, state: Members, num_paths: int | None) -> smoother.Message:
        return smoother.start_backward(key, state, num_paths)

    def backward(
        self, key: Array, message: smoother.Message, link: smoother.Link, stage: Stage
    ) -> tuple[smoother.Message, Belief, Diagnostics]:
        return *smoother.backward(message, link, stage, self.tuning()[1]), {}

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        return lost_track(diagnostics, "more particles")


def decompose(members: Members) -> tuple[Float[Array, " n"], Anomalies]:
    """The mean, and a root of the unbiased covariance."""
    mean = jnp.mean(members, axis=0)
    return mean, (members - mean).T / (len(members) - 1) ** 0.5


def observe(members: Members, stage: Stage) -> tuple[Innovation, Moments, Noise]:
    """The innovation, the moments of the members' predicted observations, and the model's noise."""
    expected, spread = decompose(stage.observation_means(members))
    noise = stage.observation_noise(jnp.mean(members, axis=0))
    return stage.innovation(expected, spread, noise), Moments(expected, variances(spread)), noise
