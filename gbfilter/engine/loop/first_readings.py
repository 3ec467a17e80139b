"""Compare the first readings with those that follow, for a robust filter from a flat start.

A reading that fixes a flat direction has no forecast to be judged against. If it is grossly wrong
and is believed, it is all the later readings that look like outliers.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.loop.job import Job
from gbfilter.program.stage import Stage, Stray
from gbfilter.solvers.time_loop import step_inputs

# Among this many first readings of an entry, one strays if it is this many median absolute
# deviations from their median.
_FIRST, _DEVIATIONS = 31, 8.0
# A fill value such as 1e20 is brought in to this many times the size of the others. Until it is
# rejected it is the state's mean, in which they would be lost to rounding.
_FARTHEST = 1e7
# Under a vague start, a robust fit leaves out those of this many first readings that stray. If it
# believed one, it would raise the state's noise in order to get away from it.
_SCREENED = 3


def stages(job: Job) -> Callable[[Array, list[Any], list[Any]], Stage]:
    """`job.model.stage`, with `Stage.stray` set if the job has a use for it."""
    model = job.model
    trusting = job.noise is None and (job.divergence.ordinary or is_tempered(job.divergence))
    flat = any(site.flat for site in model.structure.free)
    if (
        trusting
        or not (flat or job.screens_start)
        or not model.structure.observation_size
        or model.length < 3
    ):
        return model.stage
    times, first = lax.stop_gradient(_first_readings(job))
    median = jnp.nanmedian(first, axis=0)
    distance = jnp.abs(first - median)
    scatter = jnp.nanmedian(distance, axis=0)
    reach = _FARTHEST * (jnp.abs(median) + scatter)
    reach = jnp.where(reach > 0, reach, jnp.inf)
    strays = jnp.where(distance > _DEVIATIONS * scatter, jnp.minimum(distance, reach), 0.0)
    repeated = (jnp.cumsum(first != first[0], axis=0) == 0) & (first[1] == first[0])

    def screened(time: Array, known: list[Any], rows: list[Any]) -> Stage:
        own = model.stage(time, known, rows)
        wrong = own.split(jnp.any(((times == time) & (strays > 0))[:_SCREENED], 0) & (scatter > 0))
        sites = [site for site in model.structure.observations if site.gaussian]
        gaps = {s.data: jnp.where(wrong[s.name], jnp.nan, own.data_of(s)) for s in sites}
        return replace(own, known=own.known | gaps)

    if not flat:
        return screened if not model.structure.fed_back or model.structure.gaps else model.stage

    def stage(time: Array, known: list[Any], rows: list[Any]) -> Stage:
        now = times == time
        stray = Stray(jnp.sum(jnp.where(now, strays, 0.0), 0), jnp.any(now & repeated, 0))
        far = stray.distance == reach
        limits = jnp.where(far, median - reach, -jnp.inf), jnp.where(far, median + reach, jnp.inf)
        return replace(model.stage(time, known, rows), stray=stray, limits=limits)

    return stage


def _first_readings(job: Job) -> tuple[Array, Array]:
    """The steps and the values of each entry's first readings, with NaN where there are no more."""
    model, steps = job.model, jnp.arange(job.model.length)
    data = jax.vmap(lambda *own: model.stage(*own).data)(*step_inputs(model, job.steps))
    seen = ~jnp.isnan(data) & (steps[:, None] < (model.length if job.steps is None else job.steps))
    times = jax.vmap(jnp.searchsorted, (1, None), 1)(jnp.cumsum(seen, 0), jnp.arange(_FIRST) + 1)
    return times, jnp.take_along_axis(data, times, axis=0, mode="fill", fill_value=jnp.nan)
