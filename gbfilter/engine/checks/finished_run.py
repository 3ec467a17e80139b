"""Check a finished run for numbers that are not finite, and for signs that the filter failed."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gbfilter.engine.checks.intervals import unreliable_intervals
from gbfilter.engine.checks.nan_causes import check_finite
from gbfilter.engine.checks.residual_causes import explained
from gbfilter.engine.checks.undetermined import undetermined
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes.outputs import Summary
from gbfilter.errors import warn
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.feedback import undoubted_feedback

# Short pieces of a stream are judged together, once they have this many steps.
_WINDOW = 50
# A reading with less weight than this counts as rejected.
_REJECTED = 0.02

NO_READINGS = (
    "has no readings: every observation is missing, so the result is the prior. Check the column, "
    "and any `reindex` or conversion that may have turned it into NaN."
)

UnreviewedDiagnostics = tuple[Mapping[str, Any], ...]
"""The diagnostics of a stream's latest calls, which are still too few steps to review."""


def review(
    job: Job, summary: Summary, earlier: UnreviewedDiagnostics = (), intervals: bool = True
) -> UnreviewedDiagnostics:
    """Raise if bad input broke a run, and warn of whatever else is doubtful in it.

    A stream's short calls are reviewed together: what one returns is the next one's `earlier`.
    A fit reports no `intervals` of the state, and so does not check them.
    """
    check_finite(job, summary)
    if is_empty(job, summary.checksum, summary.diagnostics["log_predictive"]):
        warn(f"The data {NO_READINGS}")
    elif message := undetermined(job, summary.end):
        warn(message)
    first = job.first_step
    pieces = (*earlier, summary.diagnostics)
    if earlier and earlier[0].keys() != summary.diagnostics.keys():
        pieces = pieces[-1:]
    steps = sum(len(piece["weight"]) for piece in pieces)
    whole = job.start is None or job.model.length >= _WINDOW
    found = warnings_of(job, summary.diagnostics, whole)
    if not found and len(pieces) > 1 and steps >= _WINDOW:
        first -= steps - job.model.length
        joined = {name: np.concatenate([x[name] for x in pieces]) for name in pieces[0]}
        found = warnings_of(job, joined, whole=True)
    residuals = summary.observed, summary.predicted_mean, summary.predicted_std
    if job.noise is None and job.model.length >= _WINDOW:
        found = [explained(message, *residuals) for message in found]
    if intervals and (unreliable := unreliable_intervals(*residuals)):
        # Any other warning has found the cause already, and has its own remedy.
        found = (
            [f"{found[0]} Until then, do not trust the intervals.", *found[1:]]
            if found
            else [unreliable]
        )
    for message in found:
        warn(f"Counting from step {first}: {message}" if first else message)
    return () if found or steps >= _WINDOW else pieces


def is_empty(job: Job, checksum: Any, scores: Any) -> Any:
    """Whether a series has no reading. A stream may start with an empty row, or go on with some."""
    is_series = job.start is None and job.model.length > 1 and job.model.structure.observation_size
    return bool(is_series) & (checksum == 0) & ~np.any(scores, axis=-1)


def warnings_of(job: Job, diagnostics: Mapping[str, Any], whole: bool = True) -> list[str]:
    """The solver's warnings, and the noise rule's if these steps are enough for a `whole` run."""
    scoring = Scoring(job.divergence, job.noise)
    found = job.solver.warnings(diagnostics, scoring)
    for cause in undoubted_feedback(job.model.structure, scoring):
        if (rejected := np.flatnonzero(diagnostics["weight"][:-1] < _REJECTED)).size:
            found = [*found, f"The reading at step {rejected[0]} was rejected, but {cause}"]
    return found + (job.noise.warnings(diagnostics) if job.noise and whole else [])
