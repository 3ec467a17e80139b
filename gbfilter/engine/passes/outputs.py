"""The compiled functions that run the time loop for a log likelihood, moments or a covariance."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.engine.loop import plates
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.readings import reading_moments
from gbfilter.engine.loop.time_loop import JobLoop, sweep
from gbfilter.errors import ModelError
from gbfilter.numerics.roots import safe_sqrt
from gbfilter.program.sites import Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info
from gbfilter.solvers.beliefs import Belief, Moments
from gbfilter.solvers.fit_scores import FitScore, outside_the_loop
from gbfilter.solvers.time_loop import Diagnostics

# A site's covariances wait until they are asked for, if it or they have more entries than this.
_SMALL_SITE, _FEW_ENTRIES = 16, 250_000

BySite = dict[str, Any]
MomentsOf = Callable[..., Moments]
"""Computes one site's moments, with or without its `covariance`."""


class Summary(NamedTuple):
    """Moments by site name. Those of a step's sites have a leading time axis."""

    mean: BySite
    std: BySite
    cov: BySite
    predicted_mean: BySite
    predicted_std: BySite
    observed: BySite
    checksum: Any
    """A hash of all the data, by which `compare` notices results on different data."""
    diagnostics: Diagnostics
    log_likelihood: Any
    end: dict[str, Any] | None = None
    """The arrays from which a later run can resume."""

    @property
    def num_observed(self) -> int:
        """The number of entries of `observed` that are not missing."""
        return sum(int(np.sum(~np.isnan(x))) for x in self.observed.values())


@jax.jit
def log_likelihood(job: Job) -> Array:
    """The sum of the one-step log predictive densities; nothing is stored along the way."""
    total = plates.summed(lambda job: job.solver.log_likelihood(JobLoop(guarded(job))), job)
    return total + job.model.log_constant()


@jax.jit
def fit_score(job: Job) -> FitScore:
    """What stands for the log likelihood when parameters are fitted."""

    def of_series(job: Job) -> FitScore:
        return job.solver.fit_score(JobLoop(guarded(job)))

    constant = outside_the_loop(job.model, job.divergence)
    total, shares = plates.each_series(of_series, job) if job.series else of_series(job)
    return FitScore(jnp.sum(total) + constant, shares)


@jax.jit
def summary(job: Job) -> Summary:
    """The moments of every kept site."""
    found = _of_series(job) if job.series else _of_one(job)
    if not job.model.structure.constants:
        return found
    constant = job.model.log_constant()
    scores = found.diagnostics["log_predictive"].at[0].add(constant)
    return found._replace(
        diagnostics=found.diagnostics | {"log_predictive": scores},
        log_likelihood=found.log_likelihood + constant,
    )


def _of_series(job: Job) -> Summary:
    each = plates.each_series(_of_one, job)
    sites = [plates.joined_sites(job, part) for part in each._replace(cov={})[:6]]
    diagnostics = plates.joined_diagnostics(each.diagnostics)
    totals = [each.checksum.sum(0), diagnostics, each.log_likelihood.sum(), each.end]
    return Summary._make(sites + totals)


def _of_one(job: Job) -> Summary:
    """The summary of a model that is not split into the series of a plate."""

    def report(key: Array, belief: Belief, stage: Stage, found: Diagnostics) -> Any:
        return _site_moments(job, stage, _reported(job, key, belief, stage, found))

    run = sweep(guarded(job), report, partial(_predictions, job))
    mean, std, cov = (steps | static for steps, static in zip(run.steps, run.static, strict=True))
    end = run.end.carry.named(job.model.structure)
    totals = [run.end.checksum, run.diagnostics, run.end.log_likelihood, end]
    return Summary._make([mean, std, cov, *run.extras, *totals])


def _of_state(belief: Belief, stage: Stage) -> dict[Site, MomentsOf]:
    """The kept latent and deterministic sites."""
    return {site: partial(belief.moments, stage, site) for site in stage.layout.sites}


def _reported(
    job: Job, key: Array, belief: Belief, stage: Stage, found: Diagnostics
) -> dict[Site, MomentsOf]:
    """The sites of `mean` and `std`: those of the state, and any whose gaps are filled in."""
    return _of_state(belief, stage) | {
        site: partial(reading_moments, key, belief, stage, site, found)
        for site in stage.layout.observations
        if site.name in job.filled
    }


def _site_moments(
    job: Job, stage: Stage, sites: dict[Site, MomentsOf]
) -> tuple[BySite, BySite, BySite]:
    """Each site's mean and standard deviation, and its covariance if that is small."""
    mean, std, cov = {}, {}, {}
    for site, moments_of in sites.items():
        shape, size = stage.layout.shape(site.value), stage.layout.size([site.value])
        cheap = 1 < size <= _SMALL_SITE and job.model.length * size**2 <= _FEW_ENTRIES
        moments = moments_of(covariance=cheap)
        mean[site.name] = moments.mean.reshape(shape)
        std[site.name] = safe_sqrt(moments.variance).reshape(shape)
        if moments.covariance is not None:
            cov[site.name] = moments.covariance.reshape(shape + shape)
    return mean, std, cov


def _predictions(job: Job, info: Info, stage: Stage) -> tuple[BySite, BySite, BySite]:
    """The means and standard deviations one step ahead, and the data that they predict."""
    mean, std, _ = _site_moments(job, stage, _of_state(info.predicted, stage))
    forecast = (*forecast_by_site(info.forecast, stage), on_users_scale(stage.data, stage))
    means, stds, data = (kept_observations(x, job.model.keep) for x in forecast)
    return mean | means, std | stds, data


def forecast_by_site(forecast: Moments, stage: Stage) -> tuple[BySite, BySite]:
    """Each observed site's mean and standard deviation, on the user's scale."""
    means, variances = stage.split(forecast.mean), stage.split(forecast.variance)
    each = {
        s.name: Moments(means[s.name], variances[s.name]).through(s.link)
        for s in stage.layout.observations
    }
    return {k: x.mean for k, x in each.items()}, {k: safe_sqrt(x.variance) for k, x in each.items()}


def on_users_scale(values: Array, stage: Stage) -> BySite:
    """A vector laid out like the data, by site and after any link."""
    parts = stage.split(values)
    return parts | {
        s.name: s.link.forward(parts[s.name]) for s in stage.layout.observations if s.link
    }


@partial(jax.jit, static_argnames="name")
def covariance(job: Job, name: str) -> Array:
    """The covariance of one site."""
    if job.series:
        return plates.joined_covariance(
            job, name, plates.each_series(partial(covariance, name=name), job)
        )

    def report(key: Array, belief: Belief, stage: Stage, found: Diagnostics) -> BySite:
        for site, moments_of in _reported(job, key, belief, stage, found).items():
            if site.name == name:
                shape = stage.layout.shape(site.value)
                matrix = moments_of(covariance=True).covariance
                return {name: jnp.asarray(matrix).reshape(shape + shape)}
        return {}

    run = sweep(job, report, lambda *_: None)
    return (run.steps | run.static)[name]


def kept_observations(sites: BySite, keep: frozenset[str] | None) -> BySite:
    """The observed sites to record. A `factor` has no entries, and so nothing to record."""
    return {name: x for name, x in sites.items() if x.size and (keep is None or name in keep)}


def guarded(job: Job) -> Job:
    """Refuse to differentiate a solver whose derivative would be wrong."""
    if job.solver.differentiable:
        return job
    name = type(job.solver).__name__
    identity = jax.custom_jvp(lambda job: job)

    @identity.defjvp
    def refuse(*_: Any) -> Any:
        raise ModelError(
            f"{name} cannot be differentiated: a gradient through resampling is biased. Fit "
            "the model with gb.MCMC, which then needs no gradient."
        )

    return identity(job)
