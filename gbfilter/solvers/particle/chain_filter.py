"""Particles that sample what many discrete chains share, and filter each chain exactly."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.beliefs import Belief, Particles
from gbfilter.solvers.particle import chains
from gbfilter.solvers.particle.chains import ChainMixture, ChainSlots, Owners
from gbfilter.solvers.particle.filter import ParticleFilter, reweighted
from gbfilter.solvers.particle.resampling import effective_size, resampled_if_uneven
from gbfilter.solvers.time_loop import Diagnostics


@dataclass(frozen=True)
class ChainFilter(ParticleFilter):
    """What `RBPF` runs when it samples the shared sites."""

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        keys = jax.random.split(key, self.num_particles)
        first = jax.vmap(partial(chains.begin, origin=origin))(keys)
        return _handed_on(first, self._equal_log_weights(), origin), (first, self._everyone())

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        resample_key, move_key = jax.random.split(key)
        ancestors, log_prior = resampled_if_uneven(
            resample_key, state.log_weights, self.resample_below, self.resampling
        )
        keys = jax.random.split(move_key, self.num_particles)
        parts = jax.tree.map(lambda x: x[ancestors], state.parts)
        before = jax.vmap(partial(chains.predict, stage=stage))(keys, parts)
        after, scores = jax.vmap(partial(chains.update, stage=stage))(before)
        log_weights, weights, score = reweighted(log_prior, scores)
        found = {"log_predictive": score, "weight": jnp.ones(()), "ess": effective_size(weights)}
        predicted = ChainMixture(before, log_prior, Owners.of(stage))
        filtered = ChainMixture(after, log_weights, predicted.owners)
        forecast = predicted.forecast(jax.random.fold_in(keys[0], len(stage.layout.draws)), stage)
        info = Info(predicted, filtered, forecast, found, (after, ancestors))
        return _handed_on(after, log_weights, stage), info

    def start_backward(self, key: Array, state: Any, num_paths: int | None) -> Any:
        """Each path's particle, and its chains' probabilities or drawn slots."""
        indices = super().start_backward(key, state, num_paths)
        log_probs = state.parts.log_probs[indices]
        if num_paths is None:
            return indices, log_probs
        return indices, jax.random.categorical(jax.random.fold_in(key, 1), log_probs, axis=1)

    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        (indices, own), count = message, len(message[0])
        links, ancestors = jax.tree.map(lambda x: x[indices], link)
        belief: Belief
        if jnp.issubdtype(own.dtype, jnp.integer):
            back = partial(chains.traced_back, stage=stage)
            own, states = jax.vmap(back)(jax.random.split(key, count), own, links)
            belief = Particles(states)
        else:
            own, parts = jax.vmap(chains.smoothed)(own, links)
            belief = ChainMixture(parts, jnp.full(count, -math.log(count)), Owners.of(stage))
        shares = jnp.zeros(self.num_particles).at[indices].add(1 / count)
        return (ancestors, own), belief, {"smoothing_ess": effective_size(shares)}


def _handed_on(parts: ChainSlots, log_weights: Array, stage: Stage) -> ChainMixture:
    parts = jax.vmap(partial(chains.hand_on, stage=stage))(parts)
    return ChainMixture(parts, log_weights, Owners.carried(stage))
