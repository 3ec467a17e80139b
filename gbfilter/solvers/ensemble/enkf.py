"""The ensemble Kalman filter with perturbed observations (Hao, 2023, §2.4.1)."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.ensemble.base import EnsembleSolver
from gbfilter.solvers.ensemble.gain import Anomalies


@dataclass(frozen=True)
class EnKF(EnsembleSolver):
    """Move each member towards its own noisy copy of the observation.

    Args:
        num_particles: The number of members.
        inflation: Multiplies the anomalies after each analysis.
        localization: Tapers the ensemble's covariances, as dense matrices.
    """

    def update(
        self,
        key: Array,
        anomalies: Anomalies,
        innovation: Innovation,
        adjustment: Adjustment,
        stage: Stage,
        scoring: Scoring,
    ) -> Array:
        gain, innovation = (
            self.global_gain(innovation, adjustment, stage),
            innovation.adjusted(adjustment),
        )
        noise, scale = innovation.noise, (self.num_particles - 1) ** 0.5
        white = jax.random.normal(key, (noise.shape[-1], self.num_particles))
        white -= jnp.mean(white, axis=1, keepdims=True)  # so that the mean's update is exact
        perturbations = noise[:, None] * white if noise.ndim == 1 else noise @ white
        residuals = innovation.residual[:, None] + perturbations - scale * innovation.spread
        return scale * anomalies + gain.increments(anomalies, residuals)
