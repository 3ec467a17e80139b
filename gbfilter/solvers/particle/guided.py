"""A particle filter whose proposal is the Laplace approximation to the whole path.

This is the ψ-auxiliary particle filter of Vihola, Helske and Franks (2020), run backwards in time,
in which direction the Kalman smoother already draws paths. Each step weighs its draws by the true
observation density over the pseudo-observation's. The likelihood estimate is unbiased.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.runtime.fast_loops import scan
from gbfilter.solvers.beliefs import Particles, flat_of, proper, with_flat
from gbfilter.solvers.laplace.density import OfSignal
from gbfilter.solvers.laplace.whole_path import at_mode
from gbfilter.solvers.particle.resampling import effective_size, resampled_if_uneven
from gbfilter.solvers.time_loop import BACKWARD, LAST, REPORT, Diagnostics, Report, Sweep, TimeLoop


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
    end: Array
    """The number of steps."""


def log_evidence(solver: Any, loop: TimeLoop) -> Array:
    """The log of the estimate, by a `ParticleFilter` with these settings."""
    return jnp.sum(loop.unpadded(_weighted(loop, solver).diagnostics["log_predictive"]))


def sweep(solver: Any, loop: TimeLoop, report: Report, num_paths: int | None) -> Sweep:
    """The reports of the smoothed steps and of the static sites, with the diagnostics."""
    model, found = loop.model, _weighted(loop, solver)
    weights: Array | None = jnp.exp(found.log_weights)
    chosen = jnp.arange(len(found.log_weights), dtype=jnp.int32)
    if num_paths is not None:
        chosen, weights = (
            jax.random.choice(loop.key_for(LAST, 1), chosen, (num_paths,), p=weights),
            None,
        )

    def trace_on(indices: Array, row: Any) -> tuple[Array, Any]:
        time, known, rows, states, ancestors = row
        stage, belief = model.stage(time, known, rows), Particles(states[indices], weights)
        return ancestors[indices], report(loop.key_for(REPORT, time), belief, stage, {})

    rows = jnp.arange(model.length), found.known, model.series(), found.states, found.ancestors
    _, steps = scan(trace_on, chosen, rows, model.length, steps=loop.steps)
    origin = Particles(found.origin[chosen], weights)
    static = report(loop.key_for(REPORT, found.end), origin, model.origin(), {})
    return Sweep(steps, static, found.diagnostics)


def _weighted(loop: TimeLoop, solver: Any) -> _Weighted:
    model, count = loop.model, solver.num_particles
    smoother, search = at_mode(loop)
    run = smoother.loop_over(loop.replace(smoothing=True)).forward(
        lambda time, info, stage, known: (time, known, info.link, info.diagnostics)
    )
    *records, diagnostics = run.records
    equal = jnp.full(count, -math.log(count))

    def back(carry: Any, row: Any) -> tuple[Any, Any]:
        (message, log_weights), (time, known, link, rows) = carry, row
        choice_key, move_key = jax.random.split(loop.key_for(BACKWARD, time))
        ancestors, log_weights = resampled_if_uneven(
            choice_key, log_weights, solver.resample_below, solver.resampling
        )
        stage = model.stage(time, known, rows)
        message, belief, _ = smoother.backward(
            move_key, _resampled(message, ancestors), link, stage
        )
        density, pseudo, states = OfSignal.of(stage), smoother.at(stage), proper(belief).states

        def log_ratio(state: Array) -> Array:
            signal = density.signal(state)
            return density.score(loop.divergence, signal) - pseudo.log_prob(signal)

        seen = jnp.any(pseudo.design != 0) | jnp.any(stage.observed)
        ratios = jnp.where(seen, jnp.nan_to_num(jax.vmap(log_ratio)(states), nan=-jnp.inf), 0.0)
        correction = jax.nn.logsumexp(log_weights + ratios)
        log_weights += ratios - correction
        size = effective_size(jnp.exp(log_weights))
        return (message, log_weights), (states, ancestors, correction, size)

    last = smoother.start_backward(loop.key_for(LAST), run.end.carry.belief, count)
    (message, log_weights), (states, ancestors, corrections, sizes) = scan(
        back,
        (last, equal),
        (*records, model.series()),
        model.length,
        reverse=True,
        steps=loop.steps,
    )
    _, origin, _ = smoother.backward(
        loop.key_for(BACKWARD, run.end.time), message, run.origin_link, model.origin()
    )
    diagnostics |= search | {"log_correction": corrections, "ess": sizes}
    diagnostics["log_predictive"] += corrections
    return _Weighted(
        records[1], states, ancestors, diagnostics, proper(origin).states, log_weights, run.end.time
    )


def _resampled(message: Any, ancestors: Array) -> Any:
    return with_flat(Particles(proper(message).states[ancestors]), flat_of(message))
