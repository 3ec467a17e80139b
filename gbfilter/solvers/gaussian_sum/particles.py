"""The exact particle filter under `Anomalies`, which `Filter.reference` runs.

Each particle is a hypothesis, and the next ones are drawn from among all the children (Fearnhead
and Clifford, 2003). On a linear program a particle holds a Kalman filter, and on any other a point.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info, Scoring
from gbfilter.solvers.beliefs import Belief, Gaussian, Particles
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.gaussian_sum.anomalies import AnomalyBranching
from gbfilter.solvers.gaussian_sum.hypotheses import GaussianMixture, Hypotheses, take
from gbfilter.solvers.gaussian_sum.solver import GaussianSum
from gbfilter.solvers.particle.resampling import effective_size


@dataclass(frozen=True)
class _Bootstrap(GaussianSolver):
    """Draws the next state, so that a belief is a point."""

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        assert stage.key is not None
        state = stage.transition(carried.mean, jax.random.normal(stage.key, (stage.noise_size,)))
        return Gaussian(state, jnp.zeros((len(state), len(carried.mean))))

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        mean = stage.observation_mean(prior.mean)
        return Gaussian(mean, jnp.zeros((len(mean), prior.root.shape[1])))


@dataclass(frozen=True)
class AnomalyParticles(GaussianSum):
    """`GaussianSum` with sampling in place of merging, so exact in the limit of many hypotheses."""

    accuracy = "not exact: its Monte Carlo error shrinks as particles are added"
    differentiable = False
    has_diffuse_start = False
    unbiased = True

    @property
    def belief_sample_size(self) -> int:
        return self.num_hypotheses

    def doubts(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        return []

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Hypotheses, Any]:
        state, links = super().init(key, origin, smoothing)
        equal = jnp.full(self.num_hypotheses, -math.log(self.num_hypotheses))
        return state._replace(log_weights=equal), links

    def step(
        self, key: Array, state: Hypotheses, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Hypotheses, Info]:
        grow_key, choice_key = jax.random.split(key)
        generation, count = self._generation(grow_key, state, stage), self.num_hypotheses
        info, log_weights = generation.info(), generation.log_weights
        # Drawing by the weights' square roots keeps rare events until later readings decide.
        log_chances = jax.nn.log_softmax(log_weights / 2)
        spots = (jnp.arange(count) + jax.random.uniform(choice_key, (count,))) / count
        ends = jnp.cumsum(jnp.exp(log_chances))
        chosen = jnp.searchsorted(ends, spots * ends[-1], method="sort")
        log_weights = jax.nn.log_softmax((log_weights - log_chances)[chosen])
        info.diagnostics["ess"] = effective_size(jnp.exp(log_weights))
        children = take((generation.children.events, generation.children.memory), chosen)
        parts, links = generation.linked(chosen)
        link = (links, children, generation.parent_of[chosen])
        return Hypotheses(parts.mean, parts.root, log_weights, children[1]), info._replace(
            link=link
        )

    def turn(self, key: Array, state: Hypotheses, num_paths: int | None) -> Any:
        """Each path's particle, its weight, and the message of its own smoother."""
        indices, weights = jnp.arange(self.num_hypotheses), jnp.exp(state.log_weights)
        if num_paths is not None:
            indices = jax.random.categorical(key, state.log_weights, shape=(num_paths,))
            weights = jnp.full(num_paths, 1 / num_paths)
        keys, parts = jax.random.split(key, len(indices)), take(Gaussian(*state[:2]), indices)
        return (
            indices,
            weights,
            jax.vmap(partial(Kalman().turn, num_paths=num_paths and 1))(keys, parts),
        )

    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        (indices, weights, whites), branching = message, self._branching(stage)
        keys, ahead = jax.random.split(key, len(indices)), branching.num_leading
        if not stage.layout.observations:  # the origin, which has no bursts
            whites = _entries(whites, slice(ahead, None))
            _, own, _ = jax.vmap(partial(Kalman().backward, stage=stage))(
                keys, whites, take(link, indices)
            )
            return message, _belief(own, weights), {}
        links, (events, memory), parents = take(link, indices)
        back = partial(Kalman().backward, stage=branching.given(take(events, 0)))
        whites, own, _ = jax.vmap(back)(keys, whites, links)
        means = own.states[:, 0] if isinstance(own, Particles) else own.mean  # type: ignore[attr-defined]
        found = branching.findings(events, memory, means, weights)
        found["smoothing_ess"] = effective_size(
            jnp.zeros(self.num_hypotheses).at[indices].add(weights)
        )
        own = _entries(own, slice(ahead, ahead + stage.state_size))
        return (parents, weights, whites), _belief(own, weights), found

    def _component(self, structure: Structure) -> GaussianSolver:
        return _Bootstrap() if findings(structure) else Kalman()

    def _branching(self, stage: Stage) -> AnomalyBranching:
        branching = super()._branching(stage)
        assert isinstance(branching, AnomalyBranching)
        return replace(branching, exact=True)


def _entries(beliefs: Any, span: slice) -> Any:
    if isinstance(beliefs, Particles):
        return Particles(beliefs.states[..., span])
    return Gaussian(beliefs.mean[:, span], beliefs.root[:, span])


def _belief(each: Any, weights: Array) -> Belief:
    if isinstance(each, Particles):
        return Particles(each.states[:, 0])
    return GaussianMixture(each, weights)
