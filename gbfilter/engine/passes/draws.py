"""The compiled function that draws paths, new observations and their log densities."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.engine.loop import plates
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.time_loop import sweep
from gbfilter.engine.passes import left_out, pointwise
from gbfilter.engine.passes.outputs import BySite, kept_observations
from gbfilter.numerics.diffuse import is_undetermined
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Belief, Diffuse
from gbfilter.solvers.time_loop import Diagnostics


class Draws(NamedTuple):
    """Draws by site name, with the draws on the first axis and then any time axis."""

    posterior: BySite
    predictive: BySite
    log_likelihood: BySite
    """The pointwise log density of observed sites, with NaN at a gap."""
    diagnostics: Any = None
    """Those of the run, with no axis for the draws."""


@partial(jax.jit, static_argnames=("count", "scored"))
def draw_paths(job: Job, count: int, scored: frozenset[str] = frozenset()) -> Draws:
    """Joint paths when smoothing, and draws from each step's own posterior when not.

    The observed sites that are `scored` get their log density under each draw, for
    cross-validation.
    """
    if job.series:
        each = plates.each_series(partial(draw_paths, count=count, scored=scored), job)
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
    for site in job.model.structure.observations:
        if site.link and site.name in predictive:
            predictive[site.name] = site.link.forward(predictive[site.name])
    return Draws(posterior | run.static.posterior, predictive, densities, run.diagnostics)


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
    predictive = _new_observations(job, stage, found, state, key)
    sites = [site for site in layout.observations if site.name in scored]
    densities = pointwise.log_likelihoods(stage, sites, state)
    return Draws(posterior, kept_observations(predictive, job.model.keep), densities)


def _new_observations(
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
