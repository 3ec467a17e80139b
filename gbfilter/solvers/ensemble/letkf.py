"""The local ensemble transform Kalman filter (Hunt, Kostelich and Szunyogh, 2007)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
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
    """The local ensemble transform Kalman filter, for a large state that is spread over space.

    Each point of the state is updated separately, with the observations near it. Time and memory
    are linear in the size of the state.

    Args:
        num_particles: The number of ensemble members.
        inflation: The factor by which each member's distance from the mean is multiplied after each
            update; or `"adaptive"`, to learn it from the innovations.
        localization: A `GaspariCohn` taper, which says how far an observation reaches. Without one,
            this is `ESRF`.

    Examples:
        >>> import jax, gbfilter as gb
        >>> key, model = jax.random.key(0), gb.models.lorenz96
        >>> y = gb.models.simulate(model, key, 20)["y"]
        >>> solver = gb.LETKF(10, 1.04, gb.GaspariCohn(7.3, period=40))
        >>> gb.Filter(model, solver=solver).run(key, y).mean["x"].shape
        (20, 40)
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

        # Global entries get the average of the local analyses; if many, through its transform.
        shared = anomalies[geometry.elsewhere]
        many = len(shared) > self.num_particles
        probes = jnp.eye(self.num_particles) if many else shared

        def analyse(domain: Any) -> tuple[Array, Array]:
            rows, sensors, taper = domain
            local = (innovation if by_domain else adjusted).select(sensors, taper > 0)
            if by_domain:
                local = local.adjusted(divergence.adjust(local))
            local = local.adjusted(Adjustment(taper))
            updated = square_root_update(gain_of(local), jnp.vstack([rows, probes]), local.residual)
            return updated, jnp.sum(taper * local.observed)

        neighbours = self.localization.neighbours(geometry.points, geometry.sensors)
        updated, coverage = lax.map(
            analyse, (anomalies[geometry.fields], *neighbours), batch_size=POINTS_AT_ONCE
        )
        fields, probes = jnp.split(updated, [geometry.fields.shape[1]], axis=1)
        probes = jnp.average(probes, axis=0, weights=jnp.where(jnp.any(coverage > 0), coverage, 1))
        return (
            anomalies.at[geometry.fields]
            .set(fields)
            .at[geometry.elsewhere]
            .set(shared @ probes if many else probes)
        )
