"""The Gaussian-sum filter (Alspach and Sorenson, 1972)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.divergences import KL
from gbfilter.numerics.roots import variances
from gbfilter.program.analysis.discrete import conditional_obstacle, count_choices, regimes_of
from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import lost_track
from gbfilter.solvers.bank.base import Bank
from gbfilter.solvers.bank.merging import group_alike, likeliest
from gbfilter.solvers.bank.regimes import ListedRegimes, count_events
from gbfilter.solvers.base import PLAIN_SUMS, Scoring
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.gaussian.ukf import UKF
from gbfilter.solvers.time_loop import Diagnostics

_MOST_EVENTS = 512
# For each hypothesis, so many children with anomalies may be updated.
_ANOMALIES_KEPT = 2
# A variance counts for nothing, in telling hypotheses apart, below this share of a step's noise.
_SLACK = 0.1
# A run draws a warning if on average it drops this share of the probability.
_MOST_DROPPED = 0.05


@dataclass(frozen=True)
class GaussianSum(Bank):
    """Keep a few Gaussian filters, each with its own account of what has happened.

    At each step every hypothesis branches: on the program's discrete sites, on the scales of its
    Student-t sites, and on the anomalies of `noise=Anomalies()`. Children that are alike are
    merged, and the likeliest are kept.

    Args:
        num_hypotheses: How many to keep. The cost grows in proportion.
        component: The filter that each one runs: `Kalman()`, `EKF()` or `UKF()`. By default it is
            exact if the program is linear, and `UKF()` if not.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.GaussianSum(16), noise=gb.Anomalies())
        >>> flt.smooth(jax.random.key(0), [0.0, 0.0, 30.0, 0.0, 0.0]).diagnostics["outlier"].round()
        array([0., 0., 1., 0., 0.])
    """

    num_hypotheses: int = 8
    _: KW_ONLY
    component: GaussianSolver | None = None

    accuracy = "not exact: it merges hypotheses that are alike, and drops the least likely"
    has_diffuse_start = True
    likelihood_jumps = 0.5

    def __post_init__(self) -> None:
        self._require_count("num_hypotheses", 1)
        if not isinstance(self.component, GaussianSolver | None):
            self._reject("component", "gb.Kalman(), gb.EKF() or gb.UKF()")

    @property
    def count(self) -> int:
        return self.num_hypotheses

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        structure, component = model.structure, self.component_for(model.structure)
        if objection := self.scoring_objection(scoring):
            return objection
        if any(site.flat for site in structure.free) and not component.has_diffuse_start:
            return f"only a linear Gaussian program has a diffuse start, and {component} has none"
        count, starts = count_events(model.layout), count_choices(regimes_of(structure.free))
        if isinstance(component, Kalman) or (count * starts == 1 and scoring.noise is not None):
            return component.objection(model, Scoring(KL()))
        if count > _MOST_EVENTS:
            return (
                f"each step would branch in {count:,} ways, and at most {_MOST_EVENTS} are listed"
            )
        if starts > self.num_hypotheses:
            return f"its static sites have {starts} values, so `num_hypotheses` must be as large"
        return conditional_obstacle(structure, linear=False)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return [f"each hypothesis is filtered by {self.component_for(model.structure)}."]

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        if (share := np.max(np.mean(diagnostics["dropped"], axis=0))) > _MOST_DROPPED:
            return [
                f"GaussianSum dropped {share:.0%} of the probability at an average step, so it may "
                "be far from the posterior. Raise `num_hypotheses`, and check with "
                "`Filter.reference`."
            ]
        return lost_track(diagnostics, Kalman.remedy) if "num_observed" in diagnostics else []

    def component_for(self, structure: Structure) -> GaussianSolver:
        if self.component is not None:
            return self.component
        if not findings(structure):
            return Kalman()
        # Given its discrete sites and scales such a step is affine, so its tangent is exact.
        return UKF() if conditional_obstacle(structure, linear=True) else EKF()

    def cpu_options(self, work: int, batched: bool) -> tuple[tuple[str, Any], ...]:
        return (*PLAIN_SUMS, ("xla_disable_hlo_passes", "tree_reduction_rewriter"))

    def regimes(self, stage: Stage) -> ListedRegimes:
        return ListedRegimes(stage)

    def select(
        self, key: Array, log_weights: Array, usual: int
    ) -> tuple[Array, Array, Diagnostics]:
        most = usual + _ANOMALIES_KEPT * self.count
        if len(log_weights) <= most:
            return jnp.arange(len(log_weights)), log_weights, {}
        chosen = likeliest(log_weights, most)
        return chosen, log_weights[chosen], {}

    def group(self, parts: Gaussian, log_weights: Array, predicted: Gaussian, usual: int) -> Array:
        size = parts.mean.shape[1]
        slack = _SLACK * variances(predicted.root[0, :size, size:])
        # Where readings are weak or absent, dropping unlikely regimes adds to a bias at each step.
        keep_all = self._rule is None or usual > self.count
        return group_alike(parts, log_weights, self.count, slack, keep_all)
