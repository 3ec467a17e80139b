"""The ensemble square-root filter (Hao, 2023, §2.4.2), with the symmetric transform."""

from dataclasses import dataclass

from jax import Array

from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.ensemble.base import EnsembleSolver
from gbfilter.solvers.ensemble.gain import Anomalies, square_root_update


@dataclass(frozen=True)
class ESRF(EnsembleSolver):
    """Give the members exactly the Kalman update's mean and covariance, with no added noise.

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
        return square_root_update(gain, anomalies, innovation.residual)
