"""What a filter returns for many series."""

import math
import operator
from dataclasses import dataclass, fields, replace
from typing import Any, NoReturn

import jax
import numpy as np
import pandas as pd

from gbfilter.diagnostics.result import Result, build_result
from gbfilter.diagnostics.time import last_time
from gbfilter.engine.batch import Batch
from gbfilter.engine.faults import check_finite
from gbfilter.engine.outputs import Summary
from gbfilter.engine.review import doubts
from gbfilter.engine.runs import Runs
from gbfilter.engine.state import Description, State
from gbfilter.errors import warn
from gbfilter.program.arguments import Arguments


@dataclass(frozen=True, eq=False, repr=False)
class Results(Result):
    """A `Result` with a first axis over the series. `results[i]` is one series' own."""

    _source: tuple[Batch, Summary] | None = None

    def __len__(self) -> int:
        return len(self.log_likelihood)

    def __getitem__(self, index: int) -> Result:
        if self._source is None:
            raise ValueError("These results were pickled, so they hold only their arrays.")
        (batch, summary), index = self._source, range(len(self))[operator.index(index)]
        job, own = batch.job_of(index), jax.tree.map(lambda x: x[index], summary)
        last = last_time(None, self.time)
        state = State(len(self.time), job.key, own.end, Description.of(job), last)
        runs = Runs((job,))
        return build_result(runs, runs.pooled([own]), self.time, math.nan, state)

    def cov(self, site: str) -> Any:
        """Each series' covariance of a site."""
        if site in self._covariances:
            return self._covariances[site]
        return np.stack([self[index].cov(site) for index in range(len(self))])

    def to_frame(self) -> pd.DataFrame:
        """Each series' frame, under an outer index level, `series`."""
        return pd.concat(
            {index: self[index].to_frame() for index in range(len(self))}, names=["series"]
        )

    def _one_at_a_time(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("These are many series. Choose one first, as in `results[0].plot()`.")

    to_arviz = plot = plot_noise = _one_at_a_time
    state = property(_one_at_a_time)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, _source=None))

    def __repr__(self) -> str:
        return f"<Results: {len(self):,} series of {len(self.time):,} steps by {self._method}>"


def finished_many(batch: Batch, arguments: Arguments, summary: Summary) -> Results:
    """The results of a batch, once they have been checked for faults."""
    _review_each(batch, summary)
    runs, length = Runs((batch.job,)), batch.job.model.length
    cut: Any = [runs.cut(part, axis=1, move=part is not summary.cov) for part in summary[:6]]
    times = [
        x.columns for x in arguments.labelled if x.columns is not None and len(x.columns) == length
    ]
    result = build_result(
        runs,
        Summary._make([*cut, *summary[6:]]),
        times[0] if times else pd.RangeIndex(length),
        math.nan,
    )
    arrays = {entry.name: getattr(result, entry.name) for entry in fields(result)}
    arrays["_runs"] = None
    return Results(**arrays, _source=(batch, summary))


def _review_each(batch: Batch, summary: Summary) -> None:
    """Raise or warn for the first series that broke down, and for the first that is doubted."""
    job, ends = batch.job, [x.reshape(len(x), -1)[:, -1:].sum(1) for x in summary.mean.values()]
    if (broken := np.flatnonzero(~np.isfinite(summary.log_likelihood + sum(ends)))).size:
        where = f"Series {broken[0]}, the first of {len(broken)} that broke down: "
        check_finite(batch.job_of(broken[0]), jax.tree.map(lambda x: x[broken[0]], summary), where)
    for index in range(0 if job.ignores_values else len(batch.keys)):
        if found := doubts(job, {name: x[index] for name, x in summary.diagnostics.items()}):
            warn(f"Series {index}, and perhaps later ones: {found[0]}")
            break
