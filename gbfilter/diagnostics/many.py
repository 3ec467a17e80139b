"""What a filter returns for many series."""

import math
import operator
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd

from gbfilter.data.arguments import Arguments
from gbfilter.data.history import History
from gbfilter.data.time_index import label_steps
from gbfilter.diagnostics.building import build_result
from gbfilter.diagnostics.named import Named
from gbfilter.diagnostics.result import Result
from gbfilter.engine.checks.finished_run import NO_READINGS, doubts, is_empty
from gbfilter.engine.checks.nan_causes import check_finite
from gbfilter.engine.checks.undetermined import undetermined
from gbfilter.engine.loop.outputs import Summary
from gbfilter.engine.running.many_series import Batch
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.engine.state import Description, State
from gbfilter.errors import warn
from gbfilter.program.splitting.long_format import labelling_steps


@dataclass(frozen=True, eq=False, repr=False)
class Results(Result):
    """A `Result` with a first axis over the series. Index it by position or label for one."""

    _source: tuple[Batch, Summary, np.ndarray | None] | None = None
    _labels: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def __getitem__(self, index: Any) -> Result:
        if self._source is None:
            raise ValueError("These results were pickled, so they hold only their arrays.")
        index = self._position(index)
        if not -len(self) <= index < len(self):
            raise IndexError(f"There is no series {index} among {len(self):,}.")
        batch, summary, shown = self._source
        job, own = batch.job_of(index), jax.tree.map(lambda x: x[index], summary)
        history = History().extended(self.time, ())
        state = State(job.model.length, job.key, own.end, Description.of(job), history)
        runs = PooledRuns((job,), shown=shown)
        return build_result(runs, runs.pooled([own]), self.time, math.nan, state)

    def _position(self, index: Any) -> int:
        """An integer is always a position, and anything else a label."""
        with suppress(TypeError):
            return operator.index(index)
        labels = [] if self._labels is None else list(self._labels)
        if isinstance(index, Hashable) and not isinstance(index, slice) and index in labels:
            return labels.index(index)
        raise TypeError(
            f"Choose one series by its position, as in `results[0]`, or its label; got {index!r}."
        )

    def cov(self, site: str) -> Any:
        """Each series' covariance of a site."""
        if site in self._covariances:
            return self._covariances[site]
        return np.stack([self[index].cov(site) for index in range(len(self))])

    def to_frame(self) -> pd.DataFrame:
        """Each series' frame, under an outer index level, `series`."""
        return self._joined([self[index].to_frame() for index in range(len(self))])

    def anomalies(self, threshold: float = 0.5) -> pd.DataFrame:
        """Each series' events, under an outer index level, `series`."""
        return self._joined([self[index].anomalies(threshold) for index in range(len(self))])

    def check(self, lags: int | None = None, *, trim: float = np.inf) -> pd.DataFrame:
        """Each series' tests, under an outer index level, `series`."""
        return self._joined([self[index].check(lags, trim=trim) for index in range(len(self))])

    @cached_property
    def residuals(self) -> Named:
        """Each series' residuals."""
        each = [self[index].residuals for index in range(len(self))]
        return Named({name: np.stack([x[name] for x in each]) for name in each[0]})

    def probabilities(self, site: str) -> np.ndarray:
        """Each series' probabilities."""
        return np.stack([self[index].probabilities(site) for index in range(len(self))])

    def _joined(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        labels = range(len(self)) if self._labels is None else self._labels.to_flat_index()
        return pd.concat(frames, keys=labels, names=["series"])

    def _one_at_a_time(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These are many series. Choose one first, as in `results[0].plot()`.")

    to_arviz = plot = plot_noise = plot_residuals = _one_at_a_time
    state = property(_one_at_a_time)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, _source=None))

    def __repr__(self) -> str:
        return f"<Results: {len(self):,} series of {len(self.time):,} steps by {self._method}>"


def finished_many(
    batch: Batch, first: Arguments, labels: pd.Index | None, summary: Summary
) -> Results:
    """The results of a batch, checked for faults. `first` holds the first series' arguments."""
    _review_each(batch, summary)
    observed = {name: x[0] for name, x in summary.observed.items()}
    labelled = labelling_steps(batch.job.model, first.labelled)
    time, shown = label_steps(labelled, observed, batch.job.model.length)
    runs = PooledRuns((batch.job,), shown=shown)
    cut: Any = [runs.cut(part, axis=1, move=part is not summary.cov) for part in summary[:6]]
    diagnostics = {name: x[:, runs.rows()] for name, x in summary.diagnostics.items()}
    kept = Summary._make([*cut, *summary[6:]])._replace(diagnostics=diagnostics)
    result = build_result(runs, kept, time, math.nan)
    arrays = {entry.name: getattr(result, entry.name) for entry in fields(result)}
    arrays["_runs"] = None
    return Results(**arrays, _source=(batch, summary, shown), _labels=labels)


def _review_each(batch: Batch, summary: Summary) -> None:
    """Raise or warn for the first series that broke down, and for the first that is doubted."""
    job, ends = batch.job, [x.reshape(len(x), -1)[:, -1:].sum(1) for x in summary.mean.values()]
    if (broken := np.flatnonzero(~np.isfinite(summary.log_likelihood + sum(ends)))).size:
        where = f"Series {broken[0]}, the first of {len(broken)} that broke down: "
        check_finite(batch.job_of(broken[0]), jax.tree.map(lambda x: x[broken[0]], summary), where)
    if not summary.checksum.all():
        empty = np.flatnonzero(
            is_empty(job, summary.checksum, summary.diagnostics["log_predictive"])
        )
        if empty.size:
            warn(f"Series {empty[0]}, the first of {len(empty)} like it, {NO_READINGS}")
    if doubt := undetermined(job, summary.end):
        left = summary.diagnostics["num_diffuse"][:, -1].reshape(len(batch.keys), -1).any(1)
        warn(f"Series {left.argmax()}, the first of {left.sum()} like it: {doubt}")
    for index in range(0 if job.ignores_values else len(batch.keys)):
        if found := doubts(job, {name: x[index] for name, x in summary.diagnostics.items()}):
            warn(f"Series {index}, and perhaps later ones: {found[0]}")
            break
