"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gbfilter.divergences.base import ConjugateDivergence, Divergence
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import assess
from gbfilter.solvers.base import Diagnostics, weight_diagnostics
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

    def update(
        self,
        key: Array,
        anomalies: Anomalies,
        innovation: Innovation,
        stage: Stage,
        divergence: Divergence,
    ) -> tuple[Array, Diagnostics]:
        if self.localization is None:
            return super().update(key, anomalies, innovation, stage, divergence)
        assert isinstance(divergence, ConjugateDivergence)
        geometry = locate(self.localization, stage.layout)
        adjustment, _, diagnostics = assess(divergence, innovation, local=True)
        adjusted = innovation.adjusted(adjustment)
        by_domain = divergence.per_entry is False

        def analyse(domain: Any) -> tuple[Array, Array]:
            rows, sensors, taper = domain
            local = (innovation if by_domain else adjusted).select(sensors, taper > 0)
            own = divergence.adjust(local) if by_domain else Adjustment(jnp.ones(()))
            local = local.adjusted(own).adjusted(Adjustment(taper))
            return square_root_update(gain_of(local), rows, local.residual), own.weight

        neighbours = self.localization.neighbours(geometry.points, geometry.sensors)
        domains = (anomalies[geometry.fields], *neighbours)
        fields, weights = lax.map(analyse, domains, batch_size=POINTS_AT_ONCE)
        departures = anomalies.at[geometry.fields].set(fields)
        if geometry.elsewhere.size:
            rest = square_root_update(
                gain_of(adjusted), anomalies[geometry.elsewhere], adjusted.residual
            )
            departures = departures.at[geometry.elsewhere].set(rest)
        if by_domain:
            diagnostics |= weight_diagnostics(jnp.mean(weights), stage.observed)
        return departures, diagnostics
