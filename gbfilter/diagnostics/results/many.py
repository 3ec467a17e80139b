"""What a filter returns for many series."""

import math
import operator
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd

from gbfilter.data.time_index import label_steps
from gbfilter.diagnostics.results.building import build_result
from gbfilter.diagnostics.results.by_series import ByLabel
from gbfilter.diagnostics.results.named import Named
from gbfilter.diagnostics.results.result import Result
from gbfilter.engine.checks.finished_run import NO_READINGS, is_empty, warnings_of
from gbfilter.engine.checks.nan_causes import check_finite
from gbfilter.engine.checks.undetermined import undetermined
from gbfilter.engine.passes.outputs import Summary
from gbfilter.engine.planning.many_arguments import Many
from gbfilter.engine.running.many_series import Batch
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.engine.state import Description, State
from gbfilter.errors import warn
from gbfilter.program.splitting.long_format import labelling_steps


@dataclass(frozen=True, eq=False, repr=False)
class Results(Result):
    """A `Result` with a first axis over the series. Index it, or its `loc`, for one."""

    _source: tuple[Batch, Summary, np.ndarray | None] | None = None
    _labels: pd.Index | None = None
    _names: pd.Index | None = None
    """Those of series that came in a list, and so are numbered."""
    _many: Many | None = None

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def __iter__(self) -> Iterator[Result]:
        return map(self._at, range(len(self)))

    def __getitem__(self, index: Any) -> Result:
        """An integer is always a position, and anything else a label."""
        try:
            position = operator.index(index)
        except TypeError:
            if (found := self._position_of(index)) is None:
                raise TypeError(
                    "Choose one series by its position, as in `results[0]`, or by its label, as in "
                    f"`results.loc[label]`; got {index!r}."
                ) from None
            return self._at(found)
        labelled, remedy = self._position_of(position), f"use `results.loc[{position}]`"
        if not -len(self) <= position < len(self):
            hint = "" if labelled is None else f" For the one with that label, {remedy}."
            raise IndexError(f"There is no series {position} among {len(self):,}.{hint}")
        if labelled not in (None, position % len(self)):
            own = self._keys[position]
            warn(
                f"`results[{position}]` counts from 0, and is the series labelled {own!r}. For the "
                f"one labelled {position}, {remedy}; for this one, `results.loc[{own!r}]`."
            )
        return self._at(position)

    @property
    def loc(self) -> ByLabel:
        """The series by their labels: `results.loc[label]` is the `Result` of one.

        Raises:
            KeyError: If no series has the label.

        Examples:
            >>> import jax, pandas as pd, gbfilter as gb
            >>> shops = pd.DataFrame([[5.0, 5.0], [9.0, 9.0]], index=[1, 2])
            >>> results = gb.Filter(gb.models.local_level).run_many(jax.random.key(0), shops)
            >>> results.loc[1].mean["level"].round()
            array([5., 5.])
        """
        return ByLabel(self._labelled)

    def _labelled(self, label: Any) -> Result:
        if (position := self._position_of(label)) is None:
            some = self._keys[:5].tolist()
            raise KeyError(f"No series has the label {label!r}. The first labels are {some}.")
        return self._at(position)

    @cached_property
    def _keys(self) -> pd.Index:
        labels = self._labels if self._names is None else self._names
        return pd.Index(
            range(len(self)) if labels is None else labels.tolist(), object, tupleize_cols=False
        )

    def _position_of(self, label: Any) -> int | None:
        if not isinstance(label, Hashable) or isinstance(label, slice):
            return None
        if isinstance(label, str) and isinstance(self._labels, pd.DatetimeIndex | pd.PeriodIndex):
            return next(map(int, np.flatnonzero(self._labels == label)), None)
        if label not in self._keys:
            return None
        if not isinstance(position := self._keys.get_loc(label), int | np.integer):
            raise KeyError(f"Several series have the label {label!r}. Give each its own.")
        return int(position)

    def _at(self, index: int) -> Result:
        if self._source is None or self._many is None:
            raise ValueError("These results were pickled, so they hold only their arrays.")
        (batch, summary, shown), first, time = self._source, self._many.first, self.time
        job, own = batch.job_of(index), jax.tree.map(lambda x: x[index], summary)
        if self._many.own_times is not None:
            time, shown = label_steps(self._many.own_times[index], own.observed, job.model.length)
        history = first.history.extended(time, first.labelled)
        state = State(job.model.length, job.key, own.end, Description.of(job), history)
        runs = PooledRuns((job,), shown=shown)
        result = build_result(runs, runs.pooled([own]), time, math.nan, state)
        return replace(result, _lag_terms=self._lag_terms)

    def cov(self, site: str) -> Any:
        """Each series' covariance of a site."""
        if site in self._covariances:
            return self._covariances[site]
        return np.stack([one.cov(site) for one in self])

    def quantile(self, site: str, q: Any) -> np.ndarray:
        """Each series' quantiles, with the axis of `q` first and then that of the series."""
        return np.stack([one.quantile(site, q) for one in self], axis=np.ndim(q))

    def to_frame(self, quantiles: Any = ()) -> pd.DataFrame:
        """Each series' frame, under an outer index level, `series`."""
        return self._joined([one.to_frame(quantiles) for one in self])

    def anomalies(self, threshold: float = 0.5) -> pd.DataFrame:
        """Each series' events, under an outer index level, `series`."""
        return self._joined([one.anomalies(threshold) for one in self])

    def check(
        self, lags: int | None = None, *, fitted: int | None = None, trim: float = np.inf
    ) -> pd.DataFrame:
        """Each series' tests, under an outer index level, `series`."""
        return self._joined([one.check(lags, fitted=fitted, trim=trim) for one in self])

    @cached_property
    def residuals(self) -> Named:
        """Each series' residuals."""
        each = [one.residuals for one in self]
        return Named({name: np.stack([x[name] for x in each]) for name in each[0]})

    def probabilities(self, site: str) -> np.ndarray:
        """Each series' probabilities."""
        return np.stack([one.probabilities(site) for one in self])

    def _joined(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        labels = range(len(self)) if self._labels is None else self._labels.to_flat_index()
        return pd.concat(frames, keys=labels, names=["series"])

    def _one_at_a_time(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These are many series. Choose one first, as in `results[0].plot()`.")

    to_arviz = plot = plot_noise = plot_residuals = _one_at_a_time
    state = property(_one_at_a_time)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, _source=None, _many=None))

    def __repr__(self) -> str:
        return f"<Results: {len(self):,} series of {len(self.time):,} steps by {self._method}>"


def finished_many(batch: Batch, many: Many, summary: Summary) -> Results:
    """The results of a batch, checked for faults."""
    _review_each(batch, summary, many.labels)
    observed = {name: x[0] for name, x in summary.observed.items()}
    labelled = labelling_steps(batch.job.model, many.first.labelled)
    time, shown = label_steps(labelled, observed, batch.job.model.length)
    runs = PooledRuns((batch.job,), shown=shown)
    cut: Any = [runs.cut(part, axis=1, move=part is not summary.cov) for part in summary[:6]]
    diagnostics = {name: x[:, runs.rows()] for name, x in summary.diagnostics.items()}
    kept = Summary._make([*cut, *summary[6:]])._replace(diagnostics=diagnostics)
    result = build_result(runs, kept, time, math.nan)
    arrays = {entry.name: getattr(result, entry.name) for entry in fields(result)}
    arrays["_runs"] = None
    arrays["_names" if many.listed else "_labels"] = many.labels
    return Results(**arrays, _source=(batch, summary, shown), _many=many)


def _review_each(batch: Batch, summary: Summary, labels: pd.Index | None) -> None:
    """Raise or warn for the first series that broke down, and the first that is suspect."""

    def series(index: Any) -> str:
        return f"Series {index if labels is None else repr(labels[[index]].tolist()[0])}"

    job, ends = batch.job, [x.reshape(len(x), -1)[:, -1:].sum(1) for x in summary.mean.values()]
    if (broken := np.flatnonzero(~np.isfinite(summary.log_likelihood + sum(ends)))).size:
        where = f"{series(broken[0])}, the first of {len(broken)} that broke down: "
        check_finite(batch.job_of(broken[0]), jax.tree.map(lambda x: x[broken[0]], summary), where)
    if not summary.checksum.all():
        empty = np.flatnonzero(
            is_empty(job, summary.checksum, summary.diagnostics["log_predictive"])
        )
        if empty.size:
            warn(f"{series(empty[0])}, the first of {len(empty)} like it, {NO_READINGS}")
    if message := undetermined(job, summary.end):
        left = summary.diagnostics["num_diffuse"][:, -1].reshape(len(batch.keys), -1).any(1)
        warn(f"{series(left.argmax())}, the first of {left.sum()} like it: {message}")
    for index in range(0 if job.ignores_values else len(batch.keys)):
        if found := warnings_of(job, {name: x[index] for name, x in summary.diagnostics.items()}):
            warn(f"{series(index)}, and perhaps later ones: {found[0]}")
            break
