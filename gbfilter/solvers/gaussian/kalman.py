"""The Kalman filter (Kalman, 1960)."""

from dataclasses import dataclass

import jax.numpy as jnp

from gbfilter.divergences.base import Divergence
from gbfilter.program.findings import findings
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver


@dataclass(frozen=True)
class Kalman(GaussianSolver):
    """The exact filter and smoother for a program that is affine and Gaussian."""

    exact = True
    accuracy = "exact"
    remedy = "more process noise, or a divergence that distrusts less"

    def objection(self, model: StateSpaceModel, divergence: Divergence) -> str | None:
        if found := findings(model.structure):
            return "; ".join(finding.text for finding in found)
        return super().objection(model, divergence)

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        offset, matrix = stage.transition_map()
        dynamics, loading = jnp.split(matrix, [len(carried.mean)], axis=1)
        root = jnp.hstack([dynamics @ carried.root, loading])
        return Gaussian(offset + dynamics @ carried.mean, root)

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        return prior.through(stage.observation_map())
