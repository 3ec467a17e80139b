"""Run one job: at a stroke if it is short, and in chunks if it is long."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from gbfilter.engine.compiled import executable
from gbfilter.engine.passes import Job
from gbfilter.engine.precision import compute, in_float64, working_precision
from gbfilter.engine.progress import paced
from gbfilter.program.tracing import inside_transformation

# Steps times the numbers in a belief. With the dearest noise rule this many take about a second.
_SHORT = 200_000


def is_short(job: Job) -> bool:
    """Whether a job is too quick to be worth interrupting."""
    model = job.model
    size = model.layout.size(model.layout.state) + model.structure.observation_size
    width = getattr(job.solver, "num_particles", size) * (job.series.count if job.series else 1)
    return model.length * size * width <= _SHORT


def execute(fn: Any, job: Job, progress_bar: bool | None) -> tuple[Any, float]:
    """`fn(job)`, and the seconds that it took once compiled."""
    if inside_transformation():
        return compute(fn, job), math.nan
    chunked = progress_bar or not is_short(job)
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
