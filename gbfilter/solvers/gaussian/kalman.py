"""The Kalman filter (Kalman, 1960)."""

from dataclasses import dataclass

import jax.numpy as jnp

from gbfilter.program.analysis.findings import Departure, findings
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver


@dataclass(frozen=True)
class Kalman(GaussianSolver):
    """The exact filter and smoother for a program that is affine and Gaussian."""

    exact = True
    accuracy = "exact"
    remedy = "more process noise, or a divergence that distrusts less"

    @property
    def has_steady_state(self) -> bool:
        return type(self) is Kalman  # a subclass may let the data change its covariance

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if found := [
            f for f in findings(model.structure) if f.departure is not Departure.HEAVY_TAILS
        ]:
            return "; ".join(finding.text for finding in found)
        return super().objection(model, scoring)

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        offset, matrix = stage.transition_map()
        dynamics, loading = jnp.split(matrix, [len(carried.mean)], axis=1)
        root = jnp.hstack([dynamics @ carried.root, loading])
        return Gaussian(offset + dynamics @ carried.mean, root)

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        return prior.through(stage.observation_map())
