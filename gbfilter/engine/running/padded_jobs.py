"""Pad a short job to one of a few lengths, so that series of many lengths share compiled code."""

from dataclasses import replace

import jax
import numpy as np

from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes.outputs import Summary
from gbfilter.program.sites import Place
from gbfilter.program.splitting.padding import padded_if_short
from gbfilter.runtime.precision import working_precision

# The work that takes up to a second: with the most expensive noise rule, and with none.
_SHORT = 200_000
_SHORT_FOR_KALMAN = 20_000_000


def is_short(job: Job) -> bool:
    """Whether a job is too quick to be worth interrupting."""
    plain = job.solver.has_steady_state and job.noise is None
    return job.work <= (_SHORT_FOR_KALMAN if plain else _SHORT)


def padded_job(job: Job) -> Job:
    """The job with more steps than it will take, if it is short and no noise rule revises it."""
    if (job.smoothing and job.noise is not None and job.noise.has_hindsight) or job.series:
        return job
    with working_precision():
        model = padded_if_short(job.model)
    longer = replace(job, model=model, steps=np.int32(job.model.length))
    return longer if model is not job.model and is_short(longer) else job


def without_padding(summary: Summary, job: Job) -> Summary:
    """A job's own summary, from that of its `padded_job`."""
    recorded, length = job.model.structure.recording.sites, job.model.length
    static = {site.name for site in recorded if site.place is not Place.STEP}
    moments = [{k: x if k in static else x[:length] for k, x in by.items()} for by in summary[:3]]
    by_step = ("predicted_mean", "predicted_std", "observed", "diagnostics")
    rows = {name: jax.tree.map(lambda x: x[:length], getattr(summary, name)) for name in by_step}
    return summary._replace(mean=moments[0], std=moments[1], cov=moments[2], **rows)
