"""The plain likelihood of a program with nothing latent, such as an autoregression."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info, Scoring, Solver
from gbfilter.solvers.beliefs import Belief, Gaussian, Moments
from gbfilter.solvers.time_loop import Diagnostics


@dataclass(frozen=True)
class Direct(Solver):
    """Score each observation by the program's own density. The state is empty."""

    exact = True
    accuracy = "exact, and no filter"

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if model.structure.free or model.structure.step_draws:
            return "some sites are latent"
        if scoring.noise is not None or not scoring.divergence.ordinary:
            return "it takes the observations as they are"
        return None

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[None, None]:
        return None, None

    def step(
        self, key: Array, state: None, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[None, Info]:
        nothing = jnp.zeros(0)
        forecast = Moments(*stage.observation_moments(nothing, key))
        diagnostics = {"log_predictive": stage.log_prob(nothing), "weight": jnp.ones(())}
        return None, Info(self.carried(None), self.carried(None), forecast, diagnostics)

    def carried(self, state: None) -> Belief:
        return Gaussian(jnp.zeros(0), jnp.zeros((0, 0)))

    def start_backward(self, key: Array, state: None, num_paths: int | None) -> None:
        return None

    def backward(
        self, key: Array, message: None, link: None, stage: Stage
    ) -> tuple[None, Belief, Diagnostics]:
        return None, self.carried(None), {}
