"""Run one job: at a stroke if it is short, and in chunks if it is long."""

import math
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.engine.loop import outputs, steady_state
from gbfilter.engine.loop.job import Job
from gbfilter.program.sites import Place
from gbfilter.program.splitting.padding import padded
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.devices import all_devices
from gbfilter.runtime.precision import compute, in_float64, working_precision
from gbfilter.runtime.progress import paced

# The work that takes up to a second: with the dearest noise rule, and with none.
_SHORT = 200_000
_SHORT_FOR_KALMAN = 20_000_000
# Short series are padded to one of these lengths, which then share compiled code.
_LENGTHS = (128, 512, steady_state.SHORTEST - 1)
# Members times their entries. With fewer, devices would mostly wait for each other.
_LARGE_ENSEMBLE = 100_000


def is_short(job: Job) -> bool:
    """Whether a job is too quick to be worth interrupting."""
    plain = job.solver.has_steady_state and job.noise is None
    return job.work <= (_SHORT_FOR_KALMAN if plain else _SHORT)


def _is_large_ensemble(job: Job) -> bool:
    if not job.solver.shards_members or job.series:
        return False
    layout, members = job.model.layout, job.solver.belief_sample_size or 0
    return (
        members * layout.size(layout.carried) >= _LARGE_ENSEMBLE and members >= jax.device_count()
    )


def run_summary(job: Job, progress_bar: bool | None) -> tuple[outputs.Summary, float]:
    """The job's moments, and the seconds that it took once compiled."""
    if (longer := _padded(job, progress_bar)) is None:
        return _execute(outputs.summary, job, progress_bar)
    summary, seconds = _execute(outputs.summary, longer, progress_bar)
    return _without_padding(summary, job), seconds


def run_log_likelihood(job: Job, progress_bar: bool | None) -> Any:
    """The job's log likelihood."""
    return _execute(outputs.log_likelihood, _padded(job, progress_bar) or job, progress_bar)[0]


def _padded(job: Job, progress_bar: bool | None) -> Job | None:
    """The job at the next of a few lengths, if it is short and takes one pass over the steps."""
    many_passes = job.solver.uses_whole_path or (job.smoothing and job.noise is not None)
    length = next((n for n in _LENGTHS if n >= job.model.length), None)
    if not length or many_passes or job.series or progress_bar or inside_transformation():
        return None
    with working_precision():
        if (model := padded(job.model, length)) is None:
            return None
    longer = replace(job, model=model, steps=np.int32(job.model.length))
    return longer if is_short(longer) else None


def _without_padding(summary: outputs.Summary, job: Job) -> outputs.Summary:
    recorded, length = job.model.structure.recording.sites, job.model.length
    static = {site.name for site in recorded if site.place is not Place.STEP}
    moments = [{k: x if k in static else x[:length] for k, x in by.items()} for by in summary[:3]]
    by_step = ("predicted_mean", "predicted_std", "observed", "diagnostics")
    rows = {name: jax.tree.map(lambda x: x[:length], getattr(summary, name)) for name in by_step}
    return summary._replace(mean=moments[0], std=moments[1], cov=moments[2], **rows)


def _execute(fn: Any, job: Job, progress_bar: bool | None) -> tuple[Any, float]:
    if inside_transformation():
        return compute(fn, job), math.nan
    if _is_large_ensemble(job) and (mesh := all_devices()):
        job = replace(job, mesh=mesh)
    chunked = job.mesh is None and (progress_bar or not is_short(job))
    with working_precision():
        compiled = executable(fn, replace(job, progress=np.int32(0)) if chunked else job)
        began = time.perf_counter()
        if chunked:
            found = paced(
                lambda ticket: in_float64(compiled, replace(job, progress=ticket)),
                job.model.length,
                1 + job.smoothing,
                progress_bar,
            )
        else:
            found = in_float64(compiled, job)
    return found, time.perf_counter() - began
