"""Turn the arrays of a finished run into a `Result`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data.arguments import Arguments
from gbfilter.data.time_index import Steps, label_steps
from gbfilter.diagnostics.results.events import EntryLabels
from gbfilter.diagnostics.results.named import Named
from gbfilter.diagnostics.results.quantiles import gaussian_forecasts
from gbfilter.diagnostics.results.result import Result
from gbfilter.engine.checks.finished_run import UnreviewedDiagnostics, review
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import outputs
from gbfilter.engine.passes.draws import draw_paths
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.engine.state import Description, State
from gbfilter.errors import ModelError
from gbfilter.program.splitting.long_format import labelling_steps
from gbfilter.runtime.precision import compute
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.forward import Forward, Viterbi

_OBSERVED = "It is observed: see `predicted_mean` and `observed`. `smooth` fills in any gaps."


def method_of(job: Job) -> str:
    """A job's solver, divergence and noise rule, in a few words."""
    divergence = None if job.divergence.ordinary else job.divergence
    return " with ".join(str(part) for part in (job.solver, divergence, job.noise) if part)


def finished(
    runs: PooledRuns,
    arguments: Arguments,
    summaries: Sequence[outputs.Summary],
    seconds: float = math.nan,
    after: State | None = None,
) -> Result:
    """The result of some runs, once they have been checked for faults."""
    job, length = runs.jobs[0], runs.jobs[0].model.length
    unreviewed: UnreviewedDiagnostics = ()
    if inside_transformation():
        time, shown = Steps(pd.RangeIndex(length))
    else:
        worst = int(np.array([summary.log_likelihood for summary in summaries]).argmin())
        labelled = labelling_steps(job.model, arguments.labelled)
        time, shown = label_steps(labelled, summaries[0].observed, length, job.first_step)
        unreviewed = review(runs.jobs[worst], summaries[worst], after._unreviewed if after else ())
    runs = replace(runs, shown=shown)
    summary, state = runs.pooled(summaries), None
    if summary.end is not None and not runs.is_forecast:
        steps, compiled_calls = (after.steps, after._compiled_calls) if after else (0, {})
        state = State(
            steps + length,
            job.key,
            summary.end,
            Description.of(job),
            arguments.history.extended(time, arguments.labelled),
            unreviewed,
            compiled_calls,
        )
    if runs.first:
        time = time[runs.first - length :]
    result = build_result(runs, summary, time, seconds, state)
    if len(summaries) == 1 or not runs.is_forecast:
        return result
    one = replace(runs, jobs=(job,))
    each = [build_result(one, one.pooled([x]), time, seconds) for x in summaries]
    sites = (each[0]._gaussian | each[0]._gaussian_forecasts).intersection(result.mean)
    parts = {
        name: tuple(np.stack([getattr(x, part)[name] for x in each]) for part in ("mean", "std"))
        for name in sites
    }
    return replace(result, _gaussians=parts)


def likeliest_path(job: Job, arguments: Arguments) -> dict[str, Any]:
    """See `Filter.most_likely`."""
    if not isinstance(job.solver, Forward):
        raise ModelError(
            "`most_likely` needs a model that gb.Forward() solves, whose latent sites all take few "
            f"values, and this one gets {job.solver}. For the likeliest value at each step, use "
            "`flt.smooth(...).probabilities(site).argmax(-1)`."
        )
    runs = finished(PooledRuns((job,)), arguments, [compute(outputs.summary, job)])._replay("")
    paths = compute(draw_paths, replace(job, solver=Viterbi()), count=1).posterior
    return runs.cut({name: x[0] for name, x in paths.items()})


def build_result(
    runs: PooledRuns,
    summary: outputs.Summary,
    time: pd.Index,
    seconds: float,
    state: State | None = None,
) -> Result:
    """Name and order the arrays of a run."""
    job = runs.jobs[0]
    structure = job.model.structure
    reasons = _reasons_for_absence(runs, summary)
    if runs.is_forecast:  # a forecast has no data, so its observations are as unknown as the rest
        summary = summary._replace(
            mean=summary.predicted_mean | summary.mean, std=summary.predicted_std | summary.std
        )
    elif job.filled and job.model.keep is None and not inside_transformation():
        summary = _without_complete_sites(summary)

    layouts = (job.model.layout, job.model.origin().layout)
    affine = [
        s.name for part in layouts for s in part.sites if not part.on_state[s.value].nonlinear
    ]

    def named(arrays: dict[str, Any], why: dict[str, str] | None = None) -> Named:
        order = [site.name for site in structure.recording.sites if site.name in arrays]
        return Named({name: arrays[name] for name in order}, why)

    return Result(
        mean=_with_numbered_sites(named(summary.mean, reasons), runs),
        std=_with_numbered_sites(named(summary.std, reasons), runs),
        predicted_mean=named(summary.predicted_mean),
        predicted_std=named(summary.predicted_std),
        observed=named(summary.observed),
        log_likelihood=summary.log_likelihood,
        diagnostics=Named(summary.diagnostics),
        time=time,
        _windows=runs.windows,
        _kind="forecast" if runs.is_forecast else "smoothed" if job.smoothing else "filtered",
        _method=method_of(job),
        _checksum=summary.checksum,
        _seconds=seconds,
        _gaussian=frozenset(affine if job.solver.gaussian and len(runs.jobs) == 1 else ()),
        _gaussian_forecasts=gaussian_forecasts(job) if len(runs.jobs) == 1 else frozenset(),
        _exact=job.solver.is_exact(Scoring(job.divergence, job.noise)),
        _covariances=summary.cov,
        _runs=runs,
        _state=state,
        _ranked=frozenset(
            site.name
            for site in structure.observations
            if site.link or not site.gaussian or structure.dependence_of(site.params[1:]).sources
        ),
        _entry_labels=EntryLabels.of(job),
    )


def _with_numbered_sites(arrays: Named, runs: PooledRuns) -> Named:
    """Add each row of a site that stands for a Python loop's, under the name that the loop gave."""
    model = runs.jobs[0].model
    if not model.structure.recording.numbered:
        return arrays
    sites = {site.name: site for site in model.structure.recording.sites}
    for stem, names in model.structure.recording.numbered:
        if stem in arrays:
            entries = len(model.layout.shape(sites[stem].value)) * (slice(None),)
            start, stop, _ = dict(model.structure.recording.windows).get(stem, (0, model.length, 0))
            steps = np.arange(model.length)[runs.rows()]
            for row, step in enumerate(steps[(start <= steps) & (steps < stop)] - start):
                if step < len(names):
                    arrays[names[step]] = arrays[stem][..., row, *entries]
    return arrays


def _without_complete_sites(summary: outputs.Summary) -> outputs.Summary:
    """Drop the moments of any observed site that turned out to have no gap."""
    complete = {name for name, x in summary.observed.items() if not np.isnan(x).any()}
    mean, std, cov = ({n: x for n, x in part.items() if n not in complete} for part in summary[:3])
    return summary._replace(mean=mean, std=std, cov=cov)


def _reasons_for_absence(runs: PooledRuns, summary: outputs.Summary) -> dict[str, str]:
    """What to tell a user who looks up a site that `mean` and `std` do not hold."""
    structure = runs.jobs[0].model.structure
    return (
        dict.fromkeys((site.name for site in structure.recording.sites), "Add it to `keep`.")
        | dict.fromkeys(runs.static, "It only feeds the initial carry, so `smooth` reports it.")
        | dict.fromkeys(summary.observed, _OBSERVED)
        | {
            name: f"It is one row of {stem!r}."
            for stem, names in structure.recording.numbered
            for name in names
        }
        | dict.fromkeys(structure.unreported, "It uses the whole path: compute it from draws.")
    )
