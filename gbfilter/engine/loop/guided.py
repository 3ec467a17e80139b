"""A particle filter whose proposal is the Laplace approximation to the whole path.

This is the ψ-auxiliary particle filter of Vihola, Helske and Franks (2020), run backwards in time,
in which direction the Kalman smoother already draws paths. Each step weighs its draws by the true
observation density over the pseudo-observation's. The likelihood estimate is unbiased.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.time_loop import BACKWARD, REPORT, TURN, Report, Sweep, forward
from gbfilter.engine.loop.whole_path import at_mode
from gbfilter.runtime.fast_loops import scan
from gbfilter.solvers.base import Diagnostics
from gbfilter.solvers.beliefs import Diffuse, Particles
from gbfilter.solvers.laplace.density import OfSignal
from gbfilter.solvers.particle.resampling import SCHEMES, effective_size


class _Weighted(NamedTuple):
    """The backward pass. The arrays have a row for each step."""

    known: Any
    states: Array
    ancestors: Array
    """Each particle's parent, which is at the next step."""
    diagnostics: Diagnostics
    origin: Array
    log_weights: Array
    """Those of the whole paths, once the first step is reached."""


def log_likelihood(job: Job) -> Array:
    """The log of the estimate."""
    return jnp.sum(_weighted(job).diagnostics["log_predictive"])


def guided_sweep(job: Job, report: Report, num_paths: int | None) -> Sweep:
    """The reports of the smoothed steps and of the static sites, with the diagnostics."""
    model, found = job.model, _weighted(job)
    weights: Array | None = jnp.exp(found.log_weights)
    chosen = jnp.arange(len(found.log_weights), dtype=jnp.int32)
    if num_paths is not None:
        chosen, weights = (
            jax.random.choice(job.key_for(TURN, 1), chosen, (num_paths,), p=weights),
            None,
        )

    def trace_on(indices: Array, row: Any) -> tuple[Array, Any]:
        time, known, rows, states, ancestors = row
        stage, belief = model.stage(time, known, rows), Particles(states[indices], weights)
        return ancestors[indices], report(job.key_for(REPORT, time), belief, stage, {})

    rows = jnp.arange(model.length), found.known, model.series(), found.states, found.ancestors
    _, steps = scan(trace_on, chosen, rows, model.length)
    origin = Particles(found.origin[chosen], weights)
    static = report(job.key_for(REPORT, model.length), origin, model.origin(), {})
    return Sweep(steps, static, None, found.diagnostics, None)  # type: ignore[arg-type]


def _weighted(job: Job) -> _Weighted:
    solver: Any = job.solver
    model, count = job.model, solver.num_particles
    gaussian, search = at_mode(replace(job, smoothing=True))
    smoother: Any = gaussian.solver
    run = forward(
        gaussian, lambda time, info, stage, known: (time, known, info.link, info.diagnostics)
    )
    *records, diagnostics = run.records
    everyone, equal = jnp.arange(count, dtype=jnp.int32), jnp.full(count, -math.log(count))

    def back(carry: Any, row: Any) -> tuple[Any, Any]:
        (message, log_weights), (time, known, link, rows) = carry, row
        choice_key, move_key = jax.random.split(job.key_for(BACKWARD, time))
        weights = jnp.exp(log_weights)
        ancestors, log_weights = lax.cond(
            effective_size(weights) < solver.resample_below * count,
            lambda: (SCHEMES[solver.resampling](choice_key, weights), equal),
            lambda: (everyone, log_weights),
        )
        stage = model.stage(time, known, rows)
        message, belief, _ = smoother.backward(
            move_key, _resampled(message, ancestors), link, stage
        )
        density, pseudo, states = OfSignal.of(stage), smoother.at(stage), _states(belief)

        def log_ratio(state: Array) -> Array:
            signal = density.signal(state)
            return density.score(job.divergence, signal) - pseudo.log_prob(signal)

        seen = jnp.any(pseudo.design != 0) | jnp.any(stage.observed)
        ratios = jnp.where(seen, jnp.nan_to_num(jax.vmap(log_ratio)(states), nan=-jnp.inf), 0.0)
        correction = jax.nn.logsumexp(log_weights + ratios)
        log_weights += ratios - correction
        size = effective_size(jnp.exp(log_weights))
        return (message, log_weights), (states, ancestors, correction, size)

    last = smoother.turn(job.key_for(TURN), run.end.carry.belief, count)
    (message, log_weights), (states, ancestors, corrections, sizes) = scan(
        back, (last, equal), (*records, model.series()), model.length, reverse=True
    )
    _, origin, _ = smoother.backward(
        job.key_for(BACKWARD, model.length), message, run.origin_link, model.origin()
    )
    diagnostics |= search | {"log_correction": corrections, "ess": sizes}
    diagnostics["log_predictive"] += corrections
    return _Weighted(records[1], states, ancestors, diagnostics, _states(origin), log_weights)


def _states(belief: Any) -> Array:
    return (belief.proper if isinstance(belief, Diffuse) else belief).states


def _resampled(message: Any, ancestors: Array) -> Any:
    points = Particles(_states(message)[ancestors])
    return message._replace(proper=points) if isinstance(message, Diffuse) else points
