"""Run a job on each series of a plate, and put the outputs together as the program has them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.engine.loop.job import Job
from gbfilter.program.sites import Place
from gbfilter.runtime.fast_loops import rows_at
from gbfilter.solvers.time_loop import Diagnostics

# The diagnostics that are one number a step. All others get an axis for the series.
_POOLED: dict[str, Callable[..., Array]] = {
    "log_predictive": jnp.sum,
    "weight": jnp.mean,
    "ess": jnp.min,
    "smoothing_ess": jnp.min,
    "converged": jnp.all,
    "iterations": jnp.max,
}


def each_series(fn: Callable[[Job], Any], job: Job) -> Any:
    """`fn` of each series' own job, stacked on a leading axis."""
    series = job.series
    assert series is not None

    def one(index: Array) -> Any:
        key, model = jax.random.fold_in(job.key, index), series.one(job.model, index)
        start = job.start and job.start._replace(arrays=rows_at(job.start.arrays, index))
        return fn(replace(job, key=key, model=model, series=None, start=start, batched=True))

    return jax.vmap(one)(jnp.arange(series.count, dtype=jnp.int32))


def summed(fn: Callable[[Job], Array], job: Job) -> Array:
    """A score of a job, which adds up over any series."""
    return jnp.sum(each_series(fn, job)) if job.series else fn(job)


def joined_sites(job: Job, sites: Mapping[str, Array], leading: int = 0) -> dict[str, Array]:
    """Arrays from `each_series`, which have this many axes of their own before any for time."""
    assert job.series is not None
    axes = job.series.axes
    return {
        name: jnp.moveaxis(x, 0, leading + _is_timed(job, name) + axes[name])
        if name in axes
        else x[0]
        for name, x in sites.items()
    }


def joined_covariance(job: Job, name: str, blocks: Array) -> Array:
    """The block-diagonal covariance of a site."""
    assert job.series is not None
    if (axis := job.series.axes.get(name)) is None:
        return blocks[0]
    timed, count = _is_timed(job, name), len(blocks)
    dims = (blocks.ndim - 1 - timed) // 2 + 1
    own = jnp.eye(count, dtype=bool).reshape(count, count, *[1] * (blocks.ndim - 1))
    diagonal = jnp.where(own, blocks, 0.0)
    return jnp.moveaxis(diagonal, (0, 1), (timed + axis, timed + dims + axis))


def joined_diagnostics(diagnostics: Diagnostics) -> Diagnostics:
    """Diagnostics from `each_series`. Each series' weight is an `"entry_weight"`."""
    return {
        name: _POOLED[name](x, axis=0) if name in _POOLED else jnp.moveaxis(x, 0, 1)
        for name, x in ({"entry_weight": diagnostics["weight"]} | diagnostics).items()
    }


def _is_timed(job: Job, name: str) -> bool:
    return any(
        s.name == name and s.place is Place.STEP for s in job.model.structure.recording.sites
    )
