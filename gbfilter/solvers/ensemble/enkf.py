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
    """The ensemble Kalman filter with perturbed observations, for a large nonlinear model.

    Each member moves towards its own noisy copy of the observation.

    Args:
        num_particles: The number of ensemble members.
        inflation: The factor by which each member's distance from the mean is multiplied after each
            update; or `"adaptive"`, to learn it from the innovations.
        localization: A `GaspariCohn` taper, which damps the ensemble's covariances with distance.
            They are then formed as dense matrices.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.EnKF(1000))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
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
