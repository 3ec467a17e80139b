"""All the children of some hypotheses at one step, and what they say about that step."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import KL
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.beliefs import Diffuse, Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.gaussian.diffuse import DiffuseState
from gbfilter.solvers.gaussian_sum.hypotheses import (
    IMPOSSIBLE,
    Branching,
    Children,
    GaussianMixture,
    Hypotheses,
    mixed,
    take,
)

BAYES = Scoring(KL())


@dataclass(frozen=True, eq=False)
class Generation:
    """The children of `parents`, on one axis, with each parent's next to each other."""

    key: Array
    parents: Hypotheses
    branching: Branching
    component: GaussianSolver

    @cached_property
    def children(self) -> Children:
        """Each after the step's observation."""
        return _on_one_axis(self._by_parent)

    @property
    def parent_of(self) -> Array:
        """Each child's parent."""
        count, events = self._by_parent.log_priors.shape
        return jnp.repeat(jnp.arange(count), events)

    @cached_property
    def log_weights(self) -> Array:
        """Their log probabilities given the data so far."""
        return self._log_joint - jax.nn.logsumexp(self._log_joint)

    def carried_parts(self, size: int) -> Gaussian:
        """Their beliefs about the leading entries, which pass to the next step."""
        return _rows(self._filtered, slice(size))

    def info(self) -> Info:
        """The report of the step."""
        branching, children, weights = self.branching, self.children, jnp.exp(self.log_weights)
        chances = branching.forecast_weights(self._by_parent)
        usual = _on_one_axis(take(self._by_parent.infos, (slice(None), slice(chances.shape[1]))))
        before = jnp.ravel(jnp.exp(self.parents.log_weights)[:, None] * chances)
        score = jax.nn.logsumexp(self._log_joint)
        score = jnp.where(score < IMPOSSIBLE / 2, -jnp.inf, score)
        found = branching.findings(children.events, children.memory, self._filtered.mean, weights)
        found["log_predictive"] = jnp.where(jnp.any(branching.stage.observed), score, 0.0)
        if self.parents.flat is not None:
            found["num_diffuse"] = children.infos.diagnostics["num_diffuse"][0]
        return Info(
            self.belief(proper(usual.predicted), before, _flat_of(usual.predicted)),
            self.belief(self._filtered, weights, _flat_of(children.infos.filtered)),
            mixed(usual.forecast, before, branching.stage.observation_periods()),
            found,
        )

    def own_entries(self) -> slice:
        """Where the program's own state is in a child's."""
        ahead = self.branching.num_leading
        return slice(ahead, ahead + self.branching.stage.state_size)

    def belief(self, parts: Gaussian, weights: Array, flat: Array | None) -> Any:
        """The belief about the program's own state that these children make."""
        mixture = GaussianMixture(_rows(parts, self.own_entries()), weights)
        return mixture if flat is None else Diffuse(mixture, flat[self.own_entries()])

    def linked(self, chosen: Array) -> tuple[Any, Any]:
        """The states of some children, and their links for the component's smoother."""
        means, roots, keys = take((*self.parents[:2], self._keys), self.parent_of[chosen])
        step = partial(self._step, smoothing=True)
        states, infos = jax.vmap(step)(means, roots, keys, take(self.children.events, chosen))
        return states, infos.link

    @cached_property
    def _by_parent(self) -> Children:
        return self.branching.children(self.key, self.parents, self._advance)

    @cached_property
    def _log_joint(self) -> Array:
        children = self.children
        scores = children.infos.diagnostics["log_predictive"]
        total = self.parents.log_weights[self.parent_of] + children.log_priors + scores
        return jnp.where(self._broken, IMPOSSIBLE, jnp.maximum(total, IMPOSSIBLE))

    @cached_property
    def _broken(self) -> Array:
        """The children whose event took a nonlinear step outside its domain, unless all did."""
        broken = jnp.isnan(self.children.infos.diagnostics["log_predictive"])
        return jnp.zeros_like(broken) if self.component.exact else broken & ~jnp.all(broken)

    @cached_property
    def _filtered(self) -> Gaussian:
        parts = proper(self.children.infos.filtered)
        if self.component.exact:
            return parts
        return take(
            parts, jnp.where(self._broken, jnp.argmin(self._broken), jnp.arange(len(self._broken)))
        )

    @property
    def _keys(self) -> Array:
        """For a component that draws. A parent's children share their random numbers."""
        return jax.random.split(jax.random.fold_in(self.key, 0), len(self.parents.mean))

    def _advance(self, events: Any, shared: bool) -> tuple[Any, Info]:
        each_event = jax.vmap(partial(self._step, smoothing=False), (None, None, None, 0))
        each = jax.vmap(each_event, (0, 0, 0, None if shared else 0))
        return each(self.parents.mean, self.parents.root, self._keys, events)

    def _step(
        self, mean: Array, root: Array, key: Array, event: Any, smoothing: bool
    ) -> tuple[Any, Info]:
        state: Any = self.parents.component_state(mean, root)
        stage = replace(self.branching.given(event), key=key)
        return self.component.step(key, state, stage, BAYES, smoothing)


def proper(belief: Any) -> Gaussian:
    """A component's belief without any flat directions."""
    return belief.proper if isinstance(belief, Diffuse | DiffuseState) else belief


def shared_flat(states: Any) -> tuple[Array | None, Array | None]:
    """The flat directions of some components' states, which no event changes, and their basis."""
    return (states.flat[0], states.basis[0]) if isinstance(states, DiffuseState) else (None, None)


def _flat_of(beliefs: Any) -> Array | None:
    return beliefs.flat[0] if isinstance(beliefs, Diffuse) else None


def _rows(parts: Gaussian, span: slice) -> Gaussian:
    return Gaussian(parts.mean[:, span], parts.root[:, span])


def _on_one_axis(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)
