"""The Gaussian-sum filter (Alspach and Sorenson, 1972)."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.random import fold_in

from gbfilter.noise.anomalies import Anomalies
from gbfilter.noise.base import NoiseRule
from gbfilter.numerics.roots import variances
from gbfilter.program.analysis.discrete import conditional_obstacle, count_choices, regimes_of
from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info, Scoring, Smoother
from gbfilter.solvers.beliefs import Belief, Diffuse, Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.gaussian.ukf import UKF
from gbfilter.solvers.gaussian_sum.anomalies import AnomalyBranching
from gbfilter.solvers.gaussian_sum.generation import BAYES, Generation, proper, shared_flat
from gbfilter.solvers.gaussian_sum.hypotheses import Branching, GaussianMixture, Hypotheses
from gbfilter.solvers.gaussian_sum.merging import Pool, group_alike
from gbfilter.solvers.gaussian_sum.regimes import RegimeBranching, count_events
from gbfilter.solvers.gaussian_sum.smoother import Message, at_origin, last_message, through_merge

_MOST_EVENTS = 512
# A variance counts for nothing, in telling hypotheses apart, below this share of a step's noise.
_SLACK = 0.1
# A run is doubted if on average it drops this share of the probability.
_MOST_DROPPED = 0.05


class Link(NamedTuple):
    """What the smoother needs to take a step again: less to store than all the children."""

    parents: Hypotheses
    groups: Array


@dataclass(frozen=True)
class GaussianSum(Smoother):
    """Keep a few Gaussian filters, each with its own account of what has happened.

    At each step every hypothesis branches: on the anomalies of `noise=Anomalies()`, or else on the
    program's discrete sites and the scales of its Student-t sites. Children that are alike are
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
    splits_series = True
    has_diffuse_start = True
    handles_heavy_tails = True
    keeps_hypotheses = True
    likelihood_jumps = 0.5
    _rule, _size = None, 0

    def __post_init__(self) -> None:
        self._require_count("num_hypotheses", 1)
        if not isinstance(self.component, GaussianSolver | None):
            self._reject("component", "gb.Kalman(), gb.EKF() or gb.UKF()")

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        structure, rule = model.structure, scoring.noise
        component = self._component(structure)
        if not scoring.divergence.ordinary or not isinstance(rule, Anomalies | None):
            return "it takes no divergence but Bayes' rule, and no noise rule but Anomalies"
        if any(site.flat for site in structure.free) and not component.has_diffuse_start:
            return f"only a linear Gaussian program has a diffuse start, and {component} has none"
        if rule is not None or isinstance(component, Kalman):
            return component.objection(model, BAYES)
        if (count := count_events(model.layout)) > _MOST_EVENTS:
            return (
                f"each step would branch in {count:,} ways, and at most {_MOST_EVENTS} are listed"
            )
        starts = count_choices(regimes_of(structure.free))
        if starts > self.num_hypotheses:
            return f"its static sites have {starts} values, so `num_hypotheses` must be as large"
        return conditional_obstacle(structure, linear=False)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return [f"each hypothesis is filtered by {self._component(model.structure)}."]

    def doubts(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        if (share := np.max(np.mean(diagnostics["dropped"], axis=0))) <= _MOST_DROPPED:
            return []
        return [
            f"GaussianSum dropped {share:.0%} of the probability at an average step, so it may be "
            "far from the posterior. Raise `num_hypotheses`, and check with `Filter.reference`."
        ]

    def under(self, noise: NoiseRule | None, model: StateSpaceModel) -> "GaussianSum":
        return self._with(_rule=noise, _size=model.layout.size(model.layout.carried))

    def remember(self, noise: NoiseRule, first: Stage) -> None:
        """Each hypothesis has a memory of its own."""

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Hypotheses, Any]:
        component = self._component(origin.layout.structure)
        stage_of, log_weights, memory = self._branching(origin).first(self.num_hypotheses)

        def one(index: Array) -> Any:
            return component.init(key, replace(stage_of(index), key=fold_in(key, index)), smoothing)

        states, links = jax.vmap(one)(jnp.arange(self.num_hypotheses))
        ahead, (flat, basis) = (self._branching(origin).num_leading, 0), shared_flat(states)
        mean = jnp.pad(states.mean, ((0, 0), ahead))
        root = jnp.pad(states.root, ((0, 0), ahead, ahead))
        flat = None if flat is None else jnp.pad(flat, (ahead, (0, 0)))
        return Hypotheses(mean, root, log_weights, memory, flat, basis), links

    def step(
        self, key: Array, state: Hypotheses, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Hypotheses, Info]:
        generation = self._generation(key, state, stage)
        children, size, count = generation.children, state.mean.shape[1], self.num_hypotheses
        parts, info = generation.carried_parts(size), generation.info()
        noise = proper(children.infos.predicted).root[0, :size, size:]
        # Where readings are weak or absent, dropping unlikely regimes adds to a bias at each step.
        slack = _SLACK * variances(noise)
        groups = group_alike(parts, generation.log_weights, count, slack, self._rule is None)
        pool = Pool.of(groups, generation.log_weights, count)
        kept = jax.nn.logsumexp(pool.log_weights)
        info.diagnostics["dropped"] = jnp.maximum(-jnp.expm1(kept), 0.0)
        memory, flat = pool.average(children.memory), shared_flat(children.states)
        after = Hypotheses(*pool.merged(parts), pool.log_weights - kept, memory, *flat)
        info.diagnostics.update(generation.branching.learned(jnp.exp(after.log_weights) @ memory))
        return after, info._replace(link=Link(state, groups.astype(jnp.int16)))

    def carried(self, state: Hypotheses) -> Belief:
        ahead = state.mean.shape[1] - self._size
        parts = Gaussian(state.mean[:, ahead:], state.root[:, ahead:])
        mixture = GaussianMixture(parts, jnp.exp(state.log_weights))
        return mixture if state.flat is None else Diffuse(mixture, state.flat[ahead:])

    def turn(self, key: Array, state: Hypotheses, num_paths: int | None) -> Message:
        return last_message(key, state, num_paths)

    def backward(
        self, key: Array, message: Message, link: Any, stage: Stage
    ) -> tuple[Message, Belief, Diagnostics]:
        component = self._component(stage.layout.structure)
        if not isinstance(link, Link):
            ahead = self._branching(stage).num_leading
            return message, at_origin(key, component, stage, ahead, message, link), {}
        return through_merge(key, self._generation(key, link.parents, stage), link.groups, message)

    def _component(self, structure: Structure) -> GaussianSolver:
        if self.component is not None:
            return self.component
        if not findings(structure):
            return Kalman()
        # Given its discrete sites and scales such a step is affine, so its tangent is exact.
        return UKF() if conditional_obstacle(structure, linear=True) else EKF()

    def _branching(self, stage: Stage) -> Branching:
        return RegimeBranching(stage) if self._rule is None else AnomalyBranching(stage, self._rule)

    def _generation(self, key: Array, state: Hypotheses, stage: Stage) -> Generation:
        component = self._component(stage.layout.structure)
        return Generation(key, state, self._branching(stage), component)
