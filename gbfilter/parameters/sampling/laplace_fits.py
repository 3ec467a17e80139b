"""Decide when a fit uses the Laplace approximation, and correct a sampler's draws for it."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.engine.loop.job import Job
from gbfilter.errors import warn
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.parameters.objective.posterior import Posterior
from gbfilter.solvers.laplace.density import OfSignal
from gbfilter.solvers.laplace.pseudo_observations import PseudoObservation
from gbfilter.solvers.particle.filter import ParticleFilter
from gbfilter.solvers.time_loop import step_inputs

CORRECTOR = ParticleFilter(16, proposal="laplace")
"""Gives each draw an unbiased estimate of its true likelihood, and a path."""

# Beyond this Pareto k, importance weights cannot be trusted (Vehtari and others, 2024).
_WORST_K = 0.7
_PROBES = np.linspace(-2.9, 3.1, 7)


def is_log_concave(posterior: Posterior, key: Array) -> bool:
    """Whether the observation's log density curves downwards, at a few signals and at every step.

    If so the posterior has one mode, and importance weights can make up for the rest.
    """

    def probe(key: Array) -> Array:
        job = posterior.job(posterior.positions.draw(key), key, record=False)
        return _curves_down(
            job
            if job.series is None
            else replace(job, model=job.series.one(job.model, jnp.int32(0))),
            key,
        )

    return bool(_at(trace_function(probe, key), key))


def _curves_down(job: Job, key: Array) -> Array:
    model = job.model

    def step(*inputs: Any) -> tuple[Array, Array]:
        density = OfSignal.of(model.stage(*inputs))
        offsets = jax.random.uniform(key, (len(_PROBES), density.signal_size)) / 2
        signals = offsets + _PROBES[:, None]
        found = jax.vmap(partial(PseudoObservation.of, density.log_prob))(signals)
        slopes = jax.vmap(jax.grad(density.log_prob))(signals)
        curved = jnp.sum(found.design**2, axis=(1, 2)) > 1e-4 * jnp.sum(slopes**2, axis=1)
        return found.concave & jnp.isfinite(found.offset), curved

    concave, curved = jax.vmap(step)(*step_inputs(model, None))
    return jnp.all(concave) & jnp.any(curved)


@partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})  # it runs once
def _at(fn: TracedFunction, key: Array) -> Array:
    return fn(key)


def corrected(log_weights: np.ndarray, key: Array) -> tuple[np.ndarray, dict[str, float]]:
    """For each chain, the draws to keep so that they are equally weighted; and how that went."""
    log_weights = np.where(np.isnan(log_weights), -np.inf, log_weights)
    weights = np.exp(log_weights - log_weights.max())
    pareto_k = pareto_shape(log_weights.ravel())
    if not pareto_k < _WORST_K:
        warn(
            f"The importance weights that correct the Laplace approximation have a Pareto k of "
            f"{pareto_k:.2f}, above {_WORST_K}, so this posterior cannot be trusted. Pass a Filter "
            'with solver=gb.ParticleFilter(200, proposal="laplace"), which needs no correction.'
        )
    # Systematic resampling keeps a chain in order, so its autocorrelation counts the repeats.
    count, ends = weights.shape[1], np.cumsum(weights, axis=1)
    offsets = np.asarray(jax.random.uniform(key, (len(weights), 1)))
    spots = (np.arange(count) + offsets) / count * ends[:, -1:]
    kept = np.stack([np.searchsorted(*pair) for pair in zip(ends, spots, strict=True)])
    log_mean = float(np.log(weights.mean()) + log_weights.max())
    return np.minimum(kept, count - 1), {"pareto_k": pareto_k, "log_correction": log_mean}


def pareto_shape(log_weights: np.ndarray) -> float:
    """ArviZ's estimate of the shape of the weights' tail. Weights that hardly vary have none."""
    import arviz as az  # slow to import

    if np.ptp(log_weights) < 1e-6 or len(log_weights) < 25:
        return 0.0
    if az.__version__.startswith("0."):
        return float(az.psislw(log_weights.copy())[1])
    from arviz_stats.base import array_stats

    return float(array_stats.psislw(-log_weights)[1])  # it takes log likelihoods
