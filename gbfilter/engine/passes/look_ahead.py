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
from gbfilter.engine.passes.outputs import (
    BySite,
    forecast_by_site,
    kept_observations,
    on_users_scale,
)
from gbfilter.program.stage import Stage
from gbfilter.runtime.fast_loops import rows_at, scan
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.time_loop import REPORT, STEP

# The draws at each step for a quantile residual: fewer in a long series, within these bounds.
_ALL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 20_000_000, 256, 4096


@partial(jax.jit, static_argnames="steps")
def forecasts(job: Job, steps: int) -> tuple[BySite, BySite, BySite]:
    """Each observed site's means and standard deviations, by origin and horizon; and its data."""
    if job.series:
        each = plates.each_series(partial(forecasts, steps=steps), job)
        means, stds, data = (plates.joined_sites(job, x, int(i < 2)) for i, x in enumerate(each))
        return means, stds, data
    model, structure = job.model, job.model.structure
    series, driven = model.series(), structure.has_inputs or bool(structure.inputs_read_by_row)

    end = model.length if job.steps is None else job.steps

    def unseen(carry: Carry, time: Array) -> tuple[Carry, Any]:
        stage = model.stage(time, carry.known, rows_at(series, jnp.minimum(time, end - 1)))
        # A constant, so that the update for a missing observation is mostly compiled away.
        gaps = {s.data: jnp.full(stage.data_of(s).shape, jnp.nan) for s in structure.observations}
        stage, scoring = (
            replace(stage, known=stage.known | gaps),
            Scoring(job.divergence, job.noise, carry.noise),
        )
        belief, info = job.solver.step(job.key_for(STEP, time), carry.belief, stage, scoring, False)
        unknown = jnp.where(driven & (time >= end), jnp.nan, 0.0)
        moments = jax.tree.map(lambda x: x + unknown, forecast_by_site(info.forecast, stage))
        found = [kept_observations(x, None) for x in moments]
        return Carry(model.advance(stage), belief, info.memory), found

    def ahead(time: Array, carry: Carry) -> Any:
        return scan(unseen, carry, time + 1 + jnp.arange(steps), steps)[1]

    def data_of(time: Array, info: Info, stage: Stage, known: Any) -> BySite:
        return kept_observations(on_users_scale(stage.data_near(info.forecast.mean), stage), None)

    data, (means, stds) = forward(job, data_of, ahead).records
    return means, stds, data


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
