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
    """The ensemble square-root filter, for a large nonlinear model.

    It gives the members exactly the mean and covariance of a Kalman update, with no added noise.

    Args:
        num_particles: The number of ensemble members.
        inflation: The factor by which each member's distance from the mean is multiplied after each
            update; or `"adaptive"`, to learn it from the innovations.
        localization: A `GaspariCohn` taper, which damps the ensemble's covariances with distance.
            They are then formed as dense matrices.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.ESRF(100))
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
        return square_root_update(gain, anomalies, innovation.residual)
