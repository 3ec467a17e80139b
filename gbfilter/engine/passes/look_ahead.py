"""The compiled functions that judge forecasts: from every origin, and by their quantiles."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from gbfilter.engine.loop import plates
from gbfilter.engine.loop.carry import Carry
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.time_loop import forward
from gbfilter.engine.passes.draws import simulated_step, with_links
from gbfilter.engine.passes.outputs import (
    BySite,
    forecast_by_site,
    kept_observations,
    on_users_scale,
)
from gbfilter.program.stage import Stage
from gbfilter.runtime.fast_loops import rows_at, scan
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.time_loop import REPORT, STEP, step_inputs

# The draws at each step for a quantile residual: fewer in a long series, within these bounds.
_ALL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 20_000_000, 256, 4096


@partial(jax.jit, static_argnames=("steps", "count"))
def forecasts(job: Job, steps: int, count: int) -> tuple[BySite, BySite, BySite, Any]:
    """Each observed site's means and standard deviations, by origin and horizon; and its data.

    Unless `count` is 0, so many paths are simulated from each origin. The fourth result then holds
    the shares of them that are below and that are not above the observation, and their CRPS.
    """
    if job.series:
        *moments, data, judged = plates.each_series(
            partial(forecasts, steps=steps, count=count), job
        )
        means, stds, *judged = (plates.joined_sites(job, x, 1) for x in (*moments, *judged))
        return means, stds, plates.joined_sites(job, data), judged
    model, structure = job.model, job.model.structure
    series, driven = model.series(), structure.has_inputs or bool(structure.inputs_read_by_row)
    end = model.length if job.steps is None else job.steps
    every = replace(job, model=replace(model, keep=structure.observed_names))
    truth = jax.vmap(lambda *own: model.stage(*own).data)(*step_inputs(model, job.steps))

    def unseen(key: Array, both: tuple[Carry, Any], time: Array) -> tuple[Any, Any]:
        (carry, paths), row = both, jnp.minimum(time, end - 1)
        stage = model.stage(time, carry.known, rows_at(series, row))
        # A constant, so that the update for a missing observation is mostly compiled away.
        gaps = {s.data: jnp.full(stage.data_of(s).shape, jnp.nan) for s in structure.observations}
        stage = replace(stage, known=stage.known | gaps)
        scoring = Scoring(job.divergence, job.noise, carry.noise)
        belief, info = job.solver.step(job.key_for(STEP, time), carry.belief, stage, scoring, False)
        unknown = jnp.where(driven & (time >= end), jnp.nan, 0.0)
        moments = jax.tree.map(lambda x: x + unknown, forecast_by_site(info.forecast, stage))
        judged: Any = []
        if count:
            paths, draws = simulated_step(
                every, jax.random.fold_in(key, time), paths, stage, info.diagnostics
            )
            drawn, data = with_links(job, draws.predictive), on_users_scale(truth[row], stage)
            judged = [
                {name: judge(x, data[name]) for name, x in drawn.items()} for judge in _JUDGES
            ]
        found = [kept_observations(x, None) for x in moments]
        return (Carry(model.advance(stage), belief, info.memory), paths), (*found, judged)

    def ahead(time: Array, carry: Carry) -> Any:
        start_key, key = jax.random.split(job.key_for(REPORT, time))
        paths = job.solver.start_paths(start_key, carry.belief, count) if count else None
        return scan(partial(unseen, key), (carry, paths), time + 1 + jnp.arange(steps), steps)[1]

    def data_of(time: Array, info: Info, stage: Stage, known: Any) -> BySite:
        return kept_observations(on_users_scale(stage.data_near(info.forecast.mean), stage), None)

    data, (means, stds, judged) = forward(job, data_of, ahead).records
    return means, stds, data, judged


def _crps(draws: Array, data: Array) -> Array:
    """From `E|X − y| − E|X − X′| / 2`, where `X′` is the draw half-way round the list."""
    others = jnp.roll(draws, len(draws) // 2, axis=0)
    return jnp.mean(jnp.abs(draws - data) - jnp.abs(draws - others) / 2, axis=0)


_JUDGES = (lambda x, y: jnp.mean(x < y, axis=0), lambda x, y: jnp.mean(x <= y, axis=0), _crps)


@jax.jit
def quantile_residuals(job: Job) -> BySite:
    """The Gaussian quantile of each reading's rank among draws from its forecast.

    Ties are broken at random (Dunn and Smyth, 1996).
    """
    if job.series:
        return plates.joined_sites(job, plates.each_series(quantile_residuals, job))
    count = min(max(_ALL_DRAWS // job.model.length, _FEWEST_DRAWS), _MOST_DRAWS)

    def record(time: Array, info: Info, stage: Stage, known: Any) -> BySite:
        state_key, draw_key, tie_key = jax.random.split(job.key_for(REPORT, time), 3)
        states = info.predicted.sample(state_key, count)
        draws = jax.vmap(stage.sample_observation)(states, jax.random.split(draw_key, count))
        below, equal = jnp.sum(draws < stage.data, axis=0), jnp.sum(draws == stage.data, axis=0)
        spot = jax.random.uniform(tie_key, below.shape, minval=1e-3, maxval=1 - 1e-3)
        rank = (below + spot * (equal + 1)) / (count + 1)
        judged = stage.observed & ~jnp.isinf(info.forecast.variance)
        return kept_observations(stage.split(jnp.where(judged, ndtri(rank), jnp.nan)), None)

    return forward(job, record).records
