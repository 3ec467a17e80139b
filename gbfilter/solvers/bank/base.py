"""What all banks share: branch, weigh, update the children that are kept, and smooth."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import KL
from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.noise.anomalies import Anomalies
from gbfilter.noise.base import Context, NoiseRule
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.bank import smoother
from gbfilter.solvers.bank.anomalies import AnomalyBranching
from gbfilter.solvers.bank.branching import Branching
from gbfilter.solvers.bank.fit_guards import guarded_log_likelihood
from gbfilter.solvers.bank.hypotheses import IMPOSSIBLE, Hypotheses, take
from gbfilter.solvers.bank.merging import Pool
from gbfilter.solvers.bank.regimes import ListedRegimes, SampledRegimes
from gbfilter.solvers.bank.weighing import for_components, weigh
from gbfilter.solvers.base import Info, Scoring, Solver
from gbfilter.solvers.beliefs import Belief, Gaussian, GaussianMixture, flat_of, proper, with_flat
from gbfilter.solvers.fit_scores import FitScore
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.time_loop import Diagnostics, TimeLoop


class Bank(Solver):
    """A subclass says which filter each hypothesis runs, and how their number is kept down."""

    splits_series = True
    handles_heavy_tails = True
    _rule: Anomalies | None = None
    _size = 0

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of hypotheses."""

    @abstractmethod
    def component_for(self, structure: Structure) -> GaussianSolver:
        """The filter that each hypothesis runs."""

    @abstractmethod
    def regimes(self, stage: Stage) -> ListedRegimes | SampledRegimes:
        """The regimes into which a hypothesis branches."""

    @abstractmethod
    def select(
        self, key: Array, log_weights: Array, usual: int
    ) -> tuple[Array, Array, Diagnostics]:
        """The children to update, their log weights, and diagnostics. So many had no anomaly."""

    def group(self, parts: Gaussian, log_weights: Array, predicted: Gaussian, usual: int) -> Any:
        """The hypothesis that each of those joins, or `None` if each is one of its own."""

    def scoring_objection(self, scoring: Scoring) -> str | None:
        """Why no bank can apply a divergence, if none can."""
        if isinstance(scoring.divergence, ConjugateDivergence):
            return None
        return f"{scoring.divergence} has no Gaussian update"

    def configure(self, noise: NoiseRule | None, model: StateSpaceModel) -> "Bank":
        rule = noise if isinstance(noise, Anomalies) else None
        return self._with(_rule=rule, _size=model.layout.size(model.layout.carried))

    def remember(self, noise: NoiseRule, first: Stage) -> Any:
        """Under `Anomalies`, each hypothesis has a memory of its own."""
        return None if self._rule else super().remember(noise, first)

    def fit_score(self, loop: TimeLoop) -> FitScore:
        return FitScore(guarded_log_likelihood(loop)) if self._rule else super().fit_score(loop)

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        branching = self._branching(origin)
        regimes, log_weights = branching.regimes.first(key, self.count)

        def one(regime: Any, _: Array) -> Any:
            return branching.component.init(key, branching.regimes.given(regime), smoothing)

        states, links = jax.vmap(one)(regimes, log_weights)
        ahead, (flat, basis) = (branching.num_leading, 0), _shared_flat(states)
        mean = jnp.pad(states.mean, ((0, 0), ahead))
        root = jnp.pad(states.root, ((0, 0), ahead, ahead))
        flat = None if flat is None else jnp.pad(flat, (ahead, (0, 0)))
        memory = jnp.tile(branching.first_memory(), (self.count, 1))
        return Hypotheses(mean, root, log_weights, memory, flat, basis), links

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        regime_key, anomaly_key, rule_key, choice_key = jax.random.split(key, 4)
        branching, size = self._branching(stage), state.mean.shape[1]
        scoring = Scoring(KL()) if self._rule else scoring
        usual = branching.usual(regime_key, state)
        children = branching.with_anomalies(anomaly_key, state, usual)
        weighed = weigh(Context(rule_key, stage), usual, children, scoring)
        chosen, log_weights, found = self.select(choice_key, weighed.log_weights, len(usual.parent))
        if not branching.component.exact:  # a child that is ruled out may be NaN
            chosen = jnp.where(
                log_weights > IMPOSSIBLE / 2, chosen, chosen[jnp.argmax(log_weights)]
            )
        kept = take(children, chosen)._replace(log_weights=log_weights, forecast=None)

        own_scoring = for_components(scoring, weighed.adjustment)
        states, infos = branching.step(key, state, kept, own_scoring, False)
        predicted = branching.step(key, state, usual, own_scoring, False)[1].predicted
        filtered, weights = proper(infos.filtered), jax.nn.softmax(log_weights)
        parts, memory = take(filtered, jnp.s_[:, :size]), kept.memory
        groups = self.group(parts, log_weights, proper(predicted), len(usual.parent))
        if groups is None:
            parts = proper(states)
        else:
            pool = Pool.of(groups, log_weights, self.count)
            parts, log_weights, memory = pool.merged(parts), pool.log_weights, pool.average(memory)
            found["dropped"] = jnp.maximum(-jnp.expm1(jax.nn.logsumexp(log_weights)), 0.0)
        log_weights = jax.nn.log_softmax(log_weights)
        after = Hypotheses(parts.mean, parts.root, log_weights, memory, *_shared_flat(states))

        found |= weighed.diagnostics | branching.findings(kept, filtered.mean, weights)
        found |= branching.learned(jnp.exp(after.log_weights) @ memory)
        if state.flat is not None:
            found["num_diffuse"] = infos.diagnostics["num_diffuse"][0]
        return after, Info(
            _mixture(branching, predicted, jax.nn.softmax(usual.log_weights)),
            _mixture(branching, infos.filtered, weights),
            weighed.forecast,
            found,
            smoother.Link.of(state, kept, groups, own_scoring) if smoothing else None,
            weighed.memory,
        )

    def carried(self, state: Any) -> Belief:
        ahead = state.mean.shape[1] - self._size
        mixture = GaussianMixture(take(state.parts, jnp.s_[:, ahead:]), jnp.exp(state.log_weights))
        return with_flat(mixture, None if state.flat is None else state.flat[ahead:])

    def start_paths(self, key: Array, state: Any, count: int) -> Any:
        if self._rule is None:
            return super().start_paths(key, state, count)
        choice_key, point_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, self.count, (count,), p=jnp.exp(state.log_weights))
        points = jax.vmap(partial(Gaussian.sample, count=1))(
            take(state.parts, chosen), jax.random.split(point_key, count)
        )
        return points[:, 0], state.memory[chosen]

    def simulate(self, key: Array, paths: Any, stage: Stage) -> tuple[Any, Array, Array | None]:
        """Under `Anomalies` each path has new ones, at the rates that its hypothesis learned."""
        if self._rule is None:
            return super().simulate(key, paths, stage)
        regimes = SampledRegimes(replace(stage, complete=True))
        branching = AnomalyBranching(
            self.component_for(stage.layout.structure), regimes, self._rule
        )
        return branching.simulated(key, *paths)

    def start_backward(self, key: Array, state: Any, num_paths: int | None) -> Any:
        return smoother.last_message(key, state, num_paths)

    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        if isinstance(link, smoother.Link):
            return smoother.step_back(key, self._branching(stage), link, message)
        return message, smoother.at_origin(key, self._branching(stage), link, message), {}

    def _branching(self, stage: Stage) -> Branching:
        component = self.component_for(stage.layout.structure)
        if self._rule is None:
            return Branching(component, self.regimes(stage))
        return AnomalyBranching(component, self.regimes(stage), self._rule)


def _shared_flat(states: Any) -> tuple[Array | None, Array | None]:
    """The flat directions of some components' states, which no event changes, and their basis."""
    return (None, None) if flat_of(states) is None else (states.flat[0], states.basis[0])


def _mixture(branching: Branching, beliefs: Any, weights: Array) -> Any:
    """The belief about the program's own state that some components make."""
    mixture = GaussianMixture(branching.own_entries(proper(beliefs)), weights)
    return with_flat(mixture, take(branching.own_entries(flat_of(beliefs)), 0))
