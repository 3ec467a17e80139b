"""The particle-stochastic map filter (Hao, 2023, algorithm 10)."""

from dataclasses import dataclass

import jax
from jax import Array

from gbfilter.solvers.ensemble.members import Members
from gbfilter.solvers.particle.resampling import jittered
from gbfilter.solvers.time_loop import Diagnostics
from gbfilter.solvers.transport.smf import MapSolver
from gbfilter.solvers.transport.splitting import Evidence, resample_first


@dataclass(frozen=True)
class PSMF(MapSolver):
    """A hybrid of the particle filter and the stochastic map filter.

    It resamples by as much of the likelihood as leaves enough effective particles, and applies the
    rest with a transport map. It suits a small model that is far from Gaussian and has little
    process noise.

    Args:
        num_particles: The number of particles.
        ess_fraction: The share of effective particles to keep. 1 is `SMF`, and 0 a particle filter.
        num_rbfs: The number of radial basis functions in each term of the map. With 0 the map is
            linear.
        jitter: The noise that separates resampled copies, in standard deviations.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapter 3.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.PSMF(500))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    ess_fraction: float = 0.3
    num_rbfs: int = 0
    jitter: float = 0.2

    _traced = ("ess_fraction", "jitter")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("num_rbfs", 0)
        self._require_number("jitter", 0, 1, closed=True)

    def move(
        self, key: Array, forecast: Members, evidence: Evidence
    ) -> tuple[Members, Diagnostics]:
        resample_key, jitter_key, map_key = jax.random.split(key, 3)
        members, rest, diagnostics = resample_first(
            resample_key, forecast, evidence, self.ess_fraction
        )
        members = jittered(jitter_key, members, self.jitter * (rest < 1))
        return self.transport(map_key, members, evidence, rest), diagnostics
