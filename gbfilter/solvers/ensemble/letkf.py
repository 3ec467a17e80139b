"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

from dataclasses import dataclass
from typing import Any

from jax import Array, lax

from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.ensemble.esrf import ESRF
from gbfilter.solvers.ensemble.gain import Anomalies, gain_of, square_root_update
from gbfilter.solvers.ensemble.geometry import POINTS_AT_ONCE, locate


@dataclass(frozen=True)
class LETKF(ESRF):
    """Analyse each point of the state on its own, with the observations near it.

    Time and memory are linear in the size of the state.

    Args:
        num_particles: The number of members.
        inflation: Multiplies the anomalies after each analysis.
        localization: Divides each observation's variance by its taper. With none, this is `ESRF`.
    """

    @property
    def local(self) -> bool:
        return self.localization is not None

    def update(
        self,
        key: Array,
        anomalies: Anomalies,
        innovation: Innovation,
        adjustment: Adjustment,
        stage: Stage,
        scoring: Scoring,
    ) -> Array:
        if self.localization is None:
            return super().update(key, anomalies, innovation, adjustment, stage, scoring)
        divergence, geometry = scoring.divergence, locate(self.localization, stage.layout)
        assert isinstance(divergence, ConjugateDivergence)
        adjusted = innovation.adjusted(adjustment)
        by_domain = divergence.per_entry is False and scoring.noise is None

        def analyse(domain: Any) -> Array:
            rows, sensors, taper = domain
            local = (innovation if by_domain else adjusted).select(sensors, taper > 0)
            if by_domain:
                local = local.adjusted(divergence.adjust(local))
            local = local.adjusted(Adjustment(taper))
            return square_root_update(gain_of(local), rows, local.residual)

        neighbours = self.localization.neighbours(geometry.points, geometry.sensors)
        fields = lax.map(
            analyse, (anomalies[geometry.fields], *neighbours), batch_size=POINTS_AT_ONCE
        )
        departures = anomalies.at[geometry.fields].set(fields)
        if not geometry.elsewhere.size:
            return departures
        rest = square_root_update(
            gain_of(adjusted), anomalies[geometry.elsewhere], adjusted.residual
        )
        return departures.at[geometry.elsewhere].set(rest)
