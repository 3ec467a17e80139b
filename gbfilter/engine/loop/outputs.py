"""The compiled entry points: each runs the time loop and records one kind of output."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.engine.loop import plates, pointwise
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.time_loop import forward, sweep
from gbfilter.errors import ModelError
from gbfilter.numerics.roots import safe_sqrt
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics, Info
from gbfilter.solvers.beliefs import Belief

# A site's covariances wait until they are asked for, if it or they have more entries than this.
_SMALL_SITE, _FEW_ENTRIES = 16, 250_000

BySite = dict[str, Any]


class Summary(NamedTuple):
    """Moments by site name. Those of a step's sites have a leading time axis."""

    mean: BySite
    std: BySite
    cov: BySite
    predicted_mean: BySite
    predicted_std: BySite
    observed: BySite
    checksum: Any
    """A number for the data, kept or not, by which results on different data are told."""
    diagnostics: Diagnostics
    log_likelihood: Any
    end: dict[str, Any] | None = None
    """The arrays from which a later run can go on."""


class Draws(NamedTuple):
    """Draws by site name, with the draws on the first axis and then any time axis."""

    posterior: BySite
    predictive: BySite
    log_likelihood: BySite
    """The pointwise log density of observed sites, with NaN at a gap."""
    diagnostics: Any = None
    """Those of the run, with no axis for the draws."""


@jax.jit
def log_likelihood(job: Job) -> Array:
    """The sum of the one-step log predictive densities; nothing is stored along the way."""
    total = plates.summed(
        lambda job: forward(guarded(job), lambda *_: None).end.log_likelihood, job
    )
    return total + job.model.log_constant()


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
    keep = job.model.keep

    def report(
        key: Array, belief: Belief, stage: Stage, found: Diagnostics
    ) -> tuple[BySite, BySite, BySite]:
        mean, std, cov = {}, {}, {}
        for site in stage.layout.sites:
            shape, size = stage.layout.shape(site.value), stage.layout.size([site.value])
            cheap = 1 < size <= _SMALL_SITE and job.model.length * size**2 <= _FEW_ENTRIES
            moments = belief.moments(stage, site, covariance=cheap)
            mean[site.name] = moments.mean.reshape(shape)
            std[site.name] = safe_sqrt(moments.variance).reshape(shape)
            if moments.covariance is not None:
                cov[site.name] = moments.covariance.reshape(shape + shape)
        return mean, std, cov

    def ahead(info: Info, stage: Stage) -> tuple[BySite, BySite, BySite]:
        mean, std, _ = report(job.key, info.predicted, stage, {})
        forecast = (info.forecast.mean, safe_sqrt(info.forecast.variance), stage.data)
        means, stds, data = (_kept(stage.split(vector), keep) for vector in forecast)
        return mean | means, std | stds, data

    run = sweep(guarded(job), report, ahead)
    mean, std, cov = (steps | static for steps, static in zip(run.steps, run.static, strict=True))
    end = run.end.carry.named(job.model.structure)
    totals = [run.end.checksum, run.diagnostics, run.end.log_likelihood, end]
    return Summary._make([mean, std, cov, *run.extras, *totals])


@partial(jax.jit, static_argnames="name")
def covariance(job: Job, name: str) -> Array:
    """The covariance of one site."""
    if job.series:
        return plates.joined_covariance(
            job, name, plates.each_series(partial(covariance, name=name), job)
        )

    def report(key: Array, belief: Belief, stage: Stage, found: Diagnostics) -> BySite:
        for site in stage.layout.sites:
            if site.name == name:
                shape = stage.layout.shape(site.value)
                matrix = belief.moments(stage, site, covariance=True).covariance
                return {name: jnp.asarray(matrix).reshape(shape + shape)}
        return {}

    run = sweep(job, report, lambda *_: None)
    return (run.steps | run.static)[name]


@partial(jax.jit, static_argnames=("count", "scored"))
def draws(job: Job, count: int, scored: frozenset[str] = frozenset()) -> Draws:
    """Joint paths when smoothing, and draws from each step's own posterior when not.

    The observed sites that are `scored` get their log density under each draw.
    """
    if job.series:
        each = plates.each_series(partial(draws, count=count, scored=scored), job)
        sites = [plates.joined_sites(job, part, leading=1) for part in each[:3]]
        return Draws._make([*sites, plates.joined_diagnostics(each.diagnostics)])

    def report(key: Array, belief: Belief, stage: Stage, found: Diagnostics) -> Draws:
        state_key, observation_key = jax.random.split(key)
        states = belief.sample(state_key, count)
        return jax.vmap(partial(_read_all, job, scored, stage, found))(
            states, jax.random.split(observation_key, count)
        )

    run = sweep(job, report, lambda *_: None, num_paths=count)
    posterior, predictive, densities, _ = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), run.steps)
    return Draws(posterior | run.static.posterior, predictive, densities, run.diagnostics)


def _read_all(
    job: Job, scored: frozenset[str], stage: Stage, found: Diagnostics, state: Array, key: Array
) -> Draws:
    layout = stage.layout
    types = layout.structure.graph.types
    posterior = {
        site.name: stage.read(site, state)
        .reshape(layout.shape(site.value))
        .astype(types[site.value].dtype)
        for site in layout.sites
    }
    error = job.noise.draw_error(key, stage, found) if job.noise and layout.observations else None
    fresh = (
        stage.sample_observation(state, key)
        if error is None
        else stage.observation_mean(state) + error
    )
    predictive = stage.split(fresh)
    for site in layout.observations:
        if site in layout.draws and site.value in layout.state:  # the path went on from this value
            own = stage.read(site, state).reshape(site.distribution.shape)
            predictive[site.name] = jnp.where(
                jnp.isnan(stage.data_of(site)), own, predictive[site.name]
            )
    sites = [site for site in layout.observations if site.name in scored]
    densities = pointwise.log_likelihoods(stage, sites, state)
    return Draws(posterior, _kept(predictive, job.model.keep), densities)


def _kept(sites: BySite, keep: frozenset[str] | None) -> BySite:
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
            f"{name} cannot be differentiated: a gradient through resampling is biased. Use a "
            "Gaussian solver, or gb.MCMC, which then needs no gradient."
        )

    return identity(job)
