"""Assemble what `MAP` returns: the values, what was integrated out, and the fit's scores."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.engine.loop import outputs
from gbfilter.engine.loop.job import Job
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.parameters.estimate import Estimate, Later, Quality
from gbfilter.parameters.loss import Loss
from gbfilter.parameters.objectives import is_robust, objective, robust_shares
from gbfilter.parameters.posterior import Posterior
from gbfilter.parameters.uncertainty import summary_table
from gbfilter.program.sites import Kind
from gbfilter.runtime.precision import compute
from gbfilter.runtime.random_keys import fixed_key


def estimate_at(
    posterior: Posterior, loss: Loss, position: np.ndarray, hessian: np.ndarray, readings: int
) -> Estimate:
    """The result of a fit. The program is read now, and what is dear is computed on request."""
    chosen, example = posterior.values_at(position), posterior.example
    structure, values = example.model.structure, chosen.values
    flat = {site.name for site in structure.free if site.flat}
    starts = _moments(posterior, values, flat | posterior.priors.starts, True)
    coefficients = _moments(posterior, values, {s.name for s in structure.coefficients}, False)
    others = {name: Later(None, x) for name, x in chosen.deterministic.items()}
    for sites, moments in ((structure.coefficients, coefficients), (structure.free, starts)):
        for site in sites:
            if moments is coefficients or site.flat or site.name in posterior.priors.starts:
                others.setdefault(site.name, Later(partial(_mean, moments, site.name)))

    shares = None
    if is_robust(example.divergence) and not example.solver.uses_whole_path:
        key = fixed_key()
        shares = trace_function(lambda x: robust_shares(posterior.job(x, key, False)), position)
    table = Later(partial(summary_table, posterior, loss, position, hessian, shares, coefficients))
    quality = Quality()
    if example.divergence.ordinary:
        quality = _quality(posterior, values, loss(position).log_likelihood, coefficients, readings)
    if not flat:  # with these the program needs no filter
        held = posterior.priors.starts - {s.name for s in structure.free if s.integrate_out}
        values = values | {name: others[name]() for name in held}
    estimate = Estimate({**posterior.setup.params, **values}, quality, others, table)
    estimate._lag_terms = sum(site.lag_terms for site in posterior.priors.model.structure.free)
    estimate._columns = posterior.arguments.columns
    return estimate


def _quality(
    posterior: Posterior, values: dict[str, Any], score: float, coefficients: Later, readings: int
) -> Quality:
    """Count the fixed effects as parameters: the coefficients whose prior has nothing unknown."""
    structure, whole = posterior.example.model.structure, posterior.priors.model.structure
    unknown = {s.value for s in whole.recording.sites if s.kind in (Kind.LATENT, Kind.PARAM)}
    random = {site.name for site in whole.free if whole.graph.ancestors(site.params) & unknown}
    blanks = {
        site.name: np.zeros(site.distribution.shape)
        for site in structure.coefficients
        if (site.gaussian or site.flat) and site.name not in random
    }
    counted = [site for site in structure.free if site.flat or site.name in blanks]
    size = posterior.size + sum(site.distribution.noise_size for site in counted)
    if not blanks:
        return Quality(score, size, readings)

    def job_at(effects: dict[str, Array]) -> Job:
        setup = posterior.setup.fixing(values | effects)
        return replace(setup.job(fixed_key(), posterior.arguments, record=False), key=jnp.zeros(0))

    def given_coefficients(at: TracedFunction) -> float:
        return float(compute(_score, at, {name: _mean(coefficients, name) for name in blanks}))

    later = Later(partial(given_coefficients, trace_function(job_at, blanks)))
    return Quality(score, size, readings, later)


@jax.jit
def _score(job_at: TracedFunction, effects: dict[str, Array]) -> Array:
    return objective(replace(job_at(effects), key=fixed_key()))


def _moments(posterior: Posterior, values: dict[str, Any], names: set[str], smooth: bool) -> Later:
    """The means and standard deviations of some sites that are integrated out."""
    if not names:
        return Later(None, ({}, {}))
    setup = replace(posterior.setup.fixing(values), keep=frozenset(names))
    job = setup.job(fixed_key(), posterior.arguments, smooth, screened=False)
    return Later(partial(_moments_of, job))


def _moments_of(job: Job) -> tuple[dict[str, Any], dict[str, Any]]:
    return compute(outputs.summary, job)[:2]


def _mean(moments: Later, name: str) -> Any:
    return moments()[0][name]
