"""Assemble what `MAP` returns: the values, what was integrated out, and the fit's scores."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gbfilter.engine.passes import outputs
from gbfilter.engine.running.one_series import run_summary
from gbfilter.engine.running.padded_jobs import padded_job
from gbfilter.parameters.estimates.estimate import Estimate, Later, Quality
from gbfilter.parameters.estimates.uncertainty import summary_table
from gbfilter.parameters.objective.posterior import Posterior, can_pad
from gbfilter.program.sites import Kind
from gbfilter.runtime.precision import compute, working_precision
from gbfilter.runtime.random_keys import fixed_key


def estimate_at(
    posterior: Posterior,
    loss: Any,
    position: np.ndarray,
    hessian: np.ndarray,
    readings: int,
    error: float = 0.0,
) -> Estimate:
    """The result of a fit. Whatever is expensive is computed on request.

    `loss` is a `Loss` or a `Quadratic`, and `error` the Monte Carlo error of its log likelihood.
    """
    chosen, example = posterior.positions.values_at(position), posterior.example
    structure, values = example.model.structure, chosen.values
    flat = {site.name for site in structure.free if site.flat}
    starts = _moments(posterior, values, flat | posterior.priors.starts, True)
    coefficients = _moments(posterior, values, {s.name for s in structure.coefficients}, False)
    others = {name: Later(None, x) for name, x in chosen.deterministic.items()}
    for sites, moments in ((structure.coefficients, coefficients), (structure.free, starts)):
        for site in sites:
            if moments is coefficients or site.flat or site.name in posterior.priors.starts:
                others.setdefault(site.name, Later(partial(_mean, moments, site.name)))

    table = Later(partial(summary_table, posterior, loss, position, hessian, coefficients))
    quality = Quality()
    if example.divergence.ordinary:
        quality = _quality(posterior, values, loss(position).log_likelihood, coefficients, readings)
        quality = quality._replace(log_likelihood_std=error)
    if not flat:  # with these the program needs no filter
        held = posterior.priors.starts - {s.name for s in structure.free if s.integrate_out}
        values = values | {name: others[name]() for name in held}
    estimate = Estimate({**posterior.setup.params, **values}, quality, others, table)
    estimate._lag_terms = sum(site.lag_terms for site in posterior.priors.model.structure.free)
    estimate._columns = posterior.arguments.columns
    estimate._coefficients = frozenset(site.name for site in structure.coefficients)
    return estimate


def _quality(
    posterior: Posterior, values: dict[str, Any], score: float, coefficients: Later, readings: int
) -> Quality:
    """Count the fixed effects as parameters: the coefficients whose prior has nothing unknown."""
    structure, whole = posterior.example.model.structure, posterior.priors.model.structure
    unknown = {s.value for s in whole.recording.sites if s.kind in (Kind.LATENT, Kind.PARAM)}
    random = {site.name for site in whole.free if whole.graph.ancestors(site.params) & unknown}
    effects = {
        site.name
        for site in structure.coefficients
        if (site.gaussian or site.flat) and site.name not in random
    }
    counted = [site for site in structure.free if site.flat or site.name in effects]
    size = posterior.size + sum(site.distribution.noise_size for site in counted)
    if not effects:
        return Quality(score, size, readings)

    def given_coefficients() -> float:
        setup = posterior.setup.at(values | {name: _mean(coefficients, name) for name in effects})
        with working_precision():
            job = setup.job(fixed_key(), posterior.arguments, record=False, screened=False)
        return float(compute(outputs.fit_score, padded_job(job) if can_pad(job, 0) else job).total)

    return Quality(score, size, readings, Later(given_coefficients))


def _moments(posterior: Posterior, values: dict[str, Any], names: set[str], smooth: bool) -> Later:
    """The means and standard deviations of some sites that are integrated out."""

    def moments() -> tuple[dict[str, Any], dict[str, Any]]:
        setup = replace(posterior.setup.at(values), keep=frozenset(names))
        with working_precision():
            job = setup.job(fixed_key(), posterior.arguments, smooth, screened=False)
        return run_summary(job, progress_bar=False)[0][:2]

    return Later(moments) if names else Later(None, ({}, {}))


def _mean(moments: Later, name: str) -> Any:
    return moments()[0][name]
