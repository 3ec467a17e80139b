"""Run one job: at a stroke if it is short, and in chunks if it is long."""

import math
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import outputs
from gbfilter.engine.running.padded_jobs import is_short, padded_job, without_padding
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.devices import all_devices
from gbfilter.runtime.precision import compute, in_float64, working_precision
from gbfilter.runtime.progress import paced

# Members times their entries. With fewer, devices would mostly wait for each other.
_LARGE_ENSEMBLE = 100_000


def _is_large_ensemble(job: Job) -> bool:
    if not job.solver.shards_members or job.series:
        return False
    layout, members = job.model.layout, job.solver.belief_sample_size or 0
    return (
        members * layout.size(layout.carried) >= _LARGE_ENSEMBLE and members >= jax.device_count()
    )


def run_summary(job: Job, progress_bar: bool | None) -> tuple[outputs.Summary, float]:
    """The job's moments, and the seconds that it took once compiled."""
    longer = job if progress_bar else padded_job(job)
    summary, seconds = _execute(outputs.summary, longer, progress_bar)
    return summary if longer is job else without_padding(summary, job), seconds


def compile_summary(job: Job) -> None:
    """Compile what `run_summary` runs for a job that shows no progress bar."""
    executable(outputs.summary, _as_run(padded_job(job), False))


def run_log_likelihood(job: Job, progress_bar: bool | None) -> Any:
    """The job's log likelihood."""
    longer = job if progress_bar else padded_job(job)
    return _execute(outputs.log_likelihood, longer, progress_bar)[0]


def _as_run(job: Job, progress_bar: bool | None) -> Job:
    """The job on all devices, or with a ticket for its chunks, if either is called for."""
    if _is_large_ensemble(job) and (mesh := all_devices()):
        return replace(job, mesh=mesh)
    return replace(job, progress=np.int32(0)) if progress_bar or not is_short(job) else job


def _execute(fn: Any, job: Job, progress_bar: bool | None) -> tuple[Any, float]:
    if inside_transformation():
        return compute(fn, job), math.nan
    job = _as_run(job, progress_bar)
    with working_precision():
        compiled, began = executable(fn, job), time.perf_counter()
        if job.progress is not None:
            found = paced(
                lambda ticket: in_float64(compiled, replace(job, progress=ticket)),
                job.model.length,
                1 + job.smoothing,
                progress_bar,
            )
        else:
            found = in_float64(compiled, job)
    return found, time.perf_counter() - began
