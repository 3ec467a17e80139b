"""Run the time loop as often as a method needs. Most need one pass, or two to smooth.

The Laplace approximation and a noise rule with hindsight use the whole series, and so run it many
times. That changes the smoothed beliefs, and leaves the forecasts and the last state as the filter
had them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jax import Array

from gbfilter.engine.loop import guided, whole_path
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.readings import smoothed_errors
from gbfilter.engine.loop.time_loop import Report, Sweep, forward, one_sweep
from gbfilter.noise.base import Hindsight
from gbfilter.program.stage import Stage
from gbfilter.runtime.fast_loops import iterate
from gbfilter.solvers.base import Info


def log_likelihood(job: Job) -> Array:
    """That of the steps of one series."""
    if job.solver.uses_whole_path and job.divergence.ordinary:
        return whole_path_evidence(job)
    return forward(job, _nothing).end.log_likelihood


def whole_path_evidence(job: Job) -> Array:
    """The log of the integral over the path, under the job's divergence."""
    return whole_path.log_evidence(job) if job.solver.gaussian else guided.log_likelihood(job)


def sweep(
    job: Job, report: Report, extras: Callable[[Info, Stage], Any], num_paths: int | None = None
) -> Sweep:
    """Report each step's belief, filtered or smoothed, and record `extras` on the way forwards."""
    again = job.smoothing and job.start is None
    if not (again and (job.solver.uses_whole_path or (hindsight := _hindsight(job)) is not None)):
        return one_sweep(job, report, extras, num_paths)
    online = one_sweep(replace(job, smoothing=False), _nothing, extras)
    if job.solver.uses_whole_path:
        final = _of_whole_path(job, report, num_paths)
        diagnostics = final.diagnostics
        if not job.divergence.ordinary:  # its own evidence is then no likelihood
            diagnostics["log_predictive"] = online.diagnostics["log_predictive"]
    else:
        assert hindsight is not None
        hindsight = _settled(job, hindsight)
        learned = hindsight.diagnostics()
        final = one_sweep(replace(job, noise=hindsight), report, _nothing, num_paths, learned)
        weights = {name: x for name, x in final.diagnostics.items() if name.endswith("weight")}
        diagnostics = online.diagnostics | learned | weights
    end = online.end._replace(log_likelihood=diagnostics["log_predictive"].sum())
    return Sweep(final.steps, final.static, online.extras, diagnostics, end)


def _of_whole_path(job: Job, report: Report, num_paths: int | None) -> Sweep:
    if not job.solver.gaussian:
        return guided.guided_sweep(job, report, num_paths)
    gaussian, found = whole_path.at_mode(job)
    return one_sweep(gaussian, report, _nothing, num_paths, found)


def _hindsight(job: Job) -> Hindsight | None:
    if job.noise is None or job.solver.samples_noise:
        return None
    return job.noise.in_hindsight(job.model.length, job.model.first_stage())


def _settled(job: Job, hindsight: Hindsight) -> Hindsight:
    def one_pass(hindsight: Hindsight) -> tuple[Hindsight, Array]:
        again = replace(job, noise=hindsight, progress=None)
        return hindsight.revised(*one_sweep(again, smoothed_errors, _nothing).steps)

    return iterate(one_pass, hindsight, hindsight.most_passes)[0]


def _nothing(*_: Any) -> None:
    return None
