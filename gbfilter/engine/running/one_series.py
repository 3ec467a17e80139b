"""Run one job: at a stroke if it is short, and in chunks if it is long."""

import math
import time
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.engine.loop.job import Job
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.devices import all_devices
from gbfilter.runtime.precision import compute, in_float64, working_precision
from gbfilter.runtime.progress import paced

# The work that takes up to a second: with the dearest noise rule, and with none.
_SHORT = 200_000
_SHORT_FOR_KALMAN = 20_000_000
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


def execute(fn: Any, job: Job, progress_bar: bool | None) -> tuple[Any, float]:
    """`fn(job)`, and the seconds that it took once compiled."""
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
