"""The compiled function that gives the probability of each value of a discrete site."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.engine.loop import plates
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.time_loop import sweep
from gbfilter.engine.passes.outputs import BySite
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Belief, GaussianMixture, Particles
from gbfilter.solvers.time_loop import Diagnostics

_DRAWS = 10_000


@partial(jax.jit, static_argnames="name")
def probabilities(job: Job, name: str) -> BySite:
    """That site's probabilities, with its values on a last axis."""
    if job.series:
        return plates.joined_sites(job, plates.each_series(partial(probabilities, name=name), job))

    def report(key: Array, belief: Belief, stage: Stage, found: Diagnostics) -> BySite:
        for site in stage.layout.sites:
            if site.name == name:
                states, weights = _weighted_states(key, belief)
                values = jax.vmap(partial(stage.read, site))(states).round()
                marks = values[..., None] == jnp.array(site.distribution.support)
                return {
                    name: jnp.tensordot(weights, marks, 1).reshape(*site.distribution.shape, -1)
                }
        return {}

    run = sweep(job, report, lambda *_: None)
    return run.steps | run.static


def _weighted_states(key: Array, belief: Any) -> tuple[Array, Array]:
    """In a mixture of Gaussians, each one's mean holds its value of a discrete site."""
    if isinstance(belief, Particles):
        states, weights = belief
    elif isinstance(belief, GaussianMixture):
        states, weights = belief.parts.mean, belief.weights
    else:
        states, weights = belief.sample(key, _DRAWS), None
    return states, jnp.full(len(states), 1 / len(states)) if weights is None else weights
