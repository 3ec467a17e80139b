"""The compiled function that draws paths, new observations and their log densities."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.engine.loop import plates
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.time_loop import forward, sweep
from gbfilter.engine.passes import left_out, pointwise
from gbfilter.engine.passes.outputs import BySite, kept_observations
from gbfilter.numerics.diffuse import is_undetermined
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info
from gbfilter.solvers.beliefs import Belief, Diffuse
from gbfilter.solvers.time_loop import LAST, REPORT, Diagnostics, nothing


class Draws(NamedTuple):
    """Draws by site name, with the draws on the first axis and then any time axis."""

    posterior: BySite
    predictive: BySite
    log_likelihood: BySite
    """The pointwise log density of observed sites, with NaN at a gap."""
    diagnostics: Any = None
    """Those of the run, with no axis for the draws."""


@partial(jax.jit, static_argnames=("count", "scored", "first"))
def draw_paths(
    job: Job, count: int, scored: frozenset[str] = frozenset(), first: int | None = None
) -> Draws:
    """Joint paths when smoothing, and draws from each step's own posterior when not.

    The observed sites that are `scored` get their log density under each draw, for
    cross-validation. The steps from `first` on, if it is given, are simulated by the solver.
    """
    if job.series:
        each = plates.each_series(partial(draw_paths, count=count, scored=scored, first=first), job)
        sites = [plates.joined_sites(job, part, leading=1) for part in each[:3]]
        return Draws._make([*sites, plates.joined_diagnostics(each.diagnostics)])

    def report(key: Array, belief: Belief, stage: Stage, found: Diagnostics) -> Draws:
        state_key, observation_key = jax.random.split(key)
        states = belief.sample(state_key, count)
        draws = jax.vmap(partial(_one_draw, job, scored, stage, found))(
            states, jax.random.split(observation_key, count)
        )
        if isinstance(belief, Diffuse):
            return _where_determined(key, draws, belief, stage)
        return draws

    run = sweep(job, report, lambda *_: None, num_paths=count)
    posterior, predictive, densities, _ = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), run.steps)
    predictive, densities = left_out.with_left_out(job, predictive, densities)
    if first is not None:
        posterior, predictive = jax.tree.map(
            lambda x, new: x.at[:, first:].set(jnp.swapaxes(new, 0, 1)),
            (posterior, predictive),
            _simulated(job, count, first, job.model.length - first)[:2],
        )
    posterior |= run.static.posterior
    return Draws(posterior, with_links(job, predictive), densities, run.diagnostics)


@partial(jax.jit, static_argnames="count")
def one_step_ahead(job: Job, count: int) -> BySite:
    """Draws of each observed site given the earlier steps alone, with the draws first."""
    if job.series:
        return plates.joined_sites(
            job, plates.each_series(partial(one_step_ahead, count=count), job), 1
        )

    def record(time: Array, info: Info, stage: Stage, known: Any) -> BySite:
        state_key, draw_key = jax.random.split(job.key_for(REPORT, time))
        states = info.predicted.sample(state_key, count)
        found = jax.vmap(partial(new_observations, job, stage, info.diagnostics))(
            states, jax.random.split(draw_key, count)
        )
        unknown = stage.split(jnp.isinf(info.forecast.variance))
        return {name: jnp.where(unknown[name], jnp.nan, x) for name, x in found.items()}

    found = kept_observations(
        forward(replace(job, smoothing=False), record).records, job.model.keep
    )
    return with_links(job, {name: jnp.swapaxes(x, 0, 1) for name, x in found.items()})


@partial(jax.jit, static_argnames=("count", "steps"))
def future_draws(job: Job, count: int, steps: int) -> BySite:
    """Draws of the step's sites at so many `steps` after the job's own, with the draws first."""
    found = _simulated(job, count, job.steps, steps)
    sites = found.posterior | with_links(job, found.predictive)
    return {name: jnp.swapaxes(x, 0, 1) for name, x in sites.items()}


def with_links(job: Job, observations: BySite) -> BySite:
    """Draws of the observed sites, on the user's scale."""
    links = {site.name: site.link for site in job.model.structure.observations if site.link}
    return {
        name: links[name].forward(x) if name in links else x for name, x in observations.items()
    }


def simulated_step(
    job: Job, key: Array, paths: Any, stage: Stage, found: Diagnostics
) -> tuple[Any, Draws]:
    """Move the solver's paths through a step that has no data, and draw every site."""
    move_key, draw_key = jax.random.split(key)
    paths, states, own = job.solver.simulate(move_key, paths, stage)
    each = jax.vmap(partial(_one_draw, job, frozenset(), stage, found))
    draws = each(states, jax.random.split(draw_key, len(states)))
    if own is None:
        return paths, draws
    return paths, draws._replace(
        predictive=kept_observations(jax.vmap(stage.split)(own), job.model.keep)
    )


def _simulated(job: Job, count: int, first: Any, steps: int) -> Draws:
    """So many `steps` from `first` on, with time first."""
    model, end = job.model, forward(replace(job, smoothing=False, steps=first), nothing).end

    def step(carry: Any, row: Any) -> tuple[Any, Draws]:
        stage = model.stage(row[0], carry[0], row[1])
        paths, draws = simulated_step(job, job.key_for(REPORT, row[0]), carry[1], stage, {})
        return (model.advance(stage), paths), draws

    start = end.carry.known, job.solver.start_paths(job.key_for(LAST, 1), end.carry.belief, count)
    rows = jax.tree.map(
        lambda x: lax.dynamic_slice_in_dim(x, first, steps),
        (jnp.arange(model.length), model.series()),
    )
    return lax.scan(step, start, rows)[1]


def _where_determined(key: Array, draws: Draws, belief: Diffuse, stage: Stage) -> Draws:
    """The draws, with NaN for the entries that are still flat, and so have no distribution."""
    layout = stage.layout
    moments = belief.loadings(lambda state: jnp.concatenate(stage.observation_moments(state, key)))
    flat = stage.split(is_undetermined(moments).reshape(2, -1).any(axis=0))
    for site in layout.sites:
        loadings = belief.loadings(partial(stage.read, site))
        flat[site.name] = is_undetermined(loadings).reshape(layout.shape(site.value))
    posterior, predictive = (
        {name: jnp.where(flat[name], jnp.nan, x) for name, x in sites.items()}
        for sites in (draws.posterior, draws.predictive)
    )
    return draws._replace(posterior=posterior, predictive=predictive)


def _one_draw(
    job: Job, scored: frozenset[str], stage: Stage, found: Diagnostics, state: Array, key: Array
) -> Draws:
    """All that is recorded of one drawn state."""
    layout = stage.layout
    types = layout.structure.graph.types
    posterior = {
        site.name: stage.read(site, state)
        .reshape(layout.shape(site.value))
        .astype(types[site.value].dtype)
        for site in layout.sites
    }
    predictive = new_observations(job, stage, found, state, key)
    sites = [site for site in layout.observations if site.name in scored]
    densities = pointwise.log_likelihoods(stage, sites, state)
    return Draws(posterior, kept_observations(predictive, job.model.keep), densities)


def new_observations(
    job: Job, stage: Stage, found: Diagnostics, state: Array, key: Array
) -> BySite:
    """A posterior predictive draw of each observed site, given a state."""
    layout = stage.layout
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
    return predictive
