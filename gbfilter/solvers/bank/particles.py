"""A bank that samples its regimes and resamples its children, and so is exact in the limit.

Under `Anomalies` the next particles are drawn from among all the children (Fearnhead and Clifford,
2003). Where the program is linear given its discrete sites a particle holds a Kalman filter: once a
key has fixed those draws the step is affine, so linearising it is exact. Otherwise it holds a
point.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.program.analysis.discrete import regime_obstacle
from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.bank.base import Bank
from gbfilter.solvers.bank.regimes import SampledRegimes
from gbfilter.solvers.base import PLAIN_SUMS, Scoring
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.particle.filter import ParticleFilter
from gbfilter.solvers.particle.resampling import effective_size, resampled_if_uneven
from gbfilter.solvers.time_loop import Diagnostics


@dataclass(frozen=True)
class _Bootstrap(GaussianSolver):
    """Draws the next state, so that a belief is a point."""

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        assert stage.key is not None
        noise_key = jax.random.fold_in(stage.key, len(stage.layout.draws))
        noise = jax.random.normal(noise_key, (stage.noise_size,))
        state = stage.transition(carried.mean, noise, stage.key)
        return Gaussian(state, jnp.zeros((len(state), len(carried.mean))))

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        mean = stage.observation_mean(prior.mean)
        return Gaussian(mean, jnp.zeros((len(mean), prior.root.shape[1])))


@dataclass(frozen=True)
class ParticleBank(Bank):
    """What `RBPF` runs, and any particle filter under `Anomalies`. See `ParticleFilter`."""

    num_particles: int
    resample_below: float = 0.5
    resampling: str = "systematic"
    component: GaussianSolver | None = None

    accuracy = ParticleFilter.accuracy
    differentiable = False
    unbiased = True
    carries_parameters = True
    _traced = ("resample_below",)

    @property
    def count(self) -> int:
        return self.num_particles

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        return self.scoring_objection(scoring)

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        return ParticleFilter(self.count).warnings(diagnostics, scoring)

    def cpu_options(self, work: int, batched: bool) -> tuple[tuple[str, Any], ...]:
        return PLAIN_SUMS

    def component_for(self, structure: Structure) -> GaussianSolver:
        if self.component is not None or not findings(structure):
            return self.component or Kalman()
        return _Bootstrap() if regime_obstacle(structure) else EKF()

    def regimes(self, stage: Stage) -> SampledRegimes:
        return SampledRegimes(stage)

    def select(
        self, key: Array, log_weights: Array, usual: int
    ) -> tuple[Array, Array, Diagnostics]:
        count = self.count
        if len(log_weights) == count:
            drawn = resampled_if_uneven(key, log_weights, self.resample_below, self.resampling)
            return *drawn, {"ess": effective_size(jnp.exp(log_weights))}
        # Drawing by the weights' square roots keeps rare events until later readings decide.
        log_chances = jax.nn.log_softmax(log_weights / 2)
        spots = (jnp.arange(count) + jax.random.uniform(key, (count,))) / count
        ends = jnp.cumsum(jnp.exp(log_chances))
        chosen = jnp.searchsorted(ends, spots * ends[-1], method="sort")
        log_weights = jax.nn.log_softmax((log_weights - log_chances)[chosen])
        return chosen, log_weights, {"ess": effective_size(jnp.exp(log_weights))}
