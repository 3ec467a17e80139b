"""What a call returns when each of many series was run on its own."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gbfilter.diagnostics.results.named import Named
from gbfilter.engine.running.each_series import Outcome


@dataclass(frozen=True)
class ByLabel:
    """Looks up one series, as in `results.loc[label]`."""

    find: Callable[[Any], Any]

    def __getitem__(self, label: Any) -> Any:
        return self.find(label)


class BySeries:
    """One result for each series that has one, and the reasons why the others have none.

    Attributes:
        labels: Those of all the series, in the order of any first axis.
        failures: The reason for each series that has no result, by label.
        warnings: The warnings of each series that drew any, by label.
    """

    def __init__(self, outcome: Outcome) -> None:
        self.labels, self._results, errors, self.warnings = outcome
        self.failures = {label: str(error) for label, error in errors.items()}

    @property
    def loc(self) -> ByLabel:
        """The series by their labels: `loc[label]` is what the call gives for that series alone."""
        return ByLabel(self._one)

    def _one(self, label: Hashable) -> Any:
        if label in self.failures:
            raise KeyError(f"Series {label!r} failed. {self.failures[label]}")
        if label not in self._results:
            some = self.labels[:5].tolist()
            raise KeyError(f"No series has the label {label!r}. The first labels are {some}.")
        return self._results[label]

    def _portable(self) -> "BySeries":
        """What another process needs in order to use these results as parameters."""
        plain = BySeries(
            Outcome(self.labels, {k: x.copy() for k, x in self._results.items()}, {}, {})
        )
        plain.failures = self.failures
        return plain

    def _joined(self, frame_of: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
        """Each series' frame, under an outer index level for the labels."""
        frames = [*map(frame_of, self._results.values())]
        labels = pd.Index([*self._results], tupleize_cols=False)
        return (
            pd.concat(frames, keys=labels, names=[self.labels.name]) if frames else pd.DataFrame()
        )

    def _stacked(self, array_of: Callable[[Any], Any]) -> np.ndarray:
        """Each series' array on a first axis, with NaN after its end and for one that failed."""
        arrays = {label: np.asarray(array_of(one)) for label, one in self._results.items()}
        shape = np.max([x.shape for x in arrays.values()], axis=0).astype(int)
        whole = np.full((len(self.labels), *shape), np.nan)
        for index, label in enumerate(self.labels):
            if label in arrays:
                corner: Any = index, *map(slice, arrays[label].shape)
                whole[corner] = arrays[label]
        return whole


def _by_site(name: str) -> Any:
    def stacked(self: BySeries) -> Named:
        each: list[Mapping[str, Any]] = [getattr(one, name) for one in self._results.values()]
        shared = [site for site in each[0] if all(site in own for own in each)]
        return Named({site: self._stacked(partial(of_one, site)) for site in shared})

    def of_one(site: str, result: Any) -> Any:
        return getattr(result, name)[site]

    return property(stacked, doc=f"Each series' `{name}`, by site.")


class TableResults(BySeries):
    """What `smooth_many`, `forecast_many` and `backtest_many` return, and `run_many` for a table.

    `loc[label]` is one series' own result. `mean`, `std` and the like have a first axis over
    `labels`. Each series starts at its own first step, and has NaN after its last.

    Examples:
        >>> import jax, pandas as pd, gbfilter as gb
        >>> table = pd.DataFrame({"unique_id": [*"aabb"], "ds": [1, 2, 1, 2], "y": [5.0, 5, 9, 9]})
        >>> results = gb.Filter(gb.models.local_level).forecast_many(jax.random.key(0), 1, table)
        >>> results.to_frame()["y_predicted_mean"].round().to_dict()
        {('a', 3): 5.0, ('b', 3): 9.0}
    """

    mean, std, observed = _by_site("mean"), _by_site("std"), _by_site("observed")
    predicted_mean, predicted_std = _by_site("predicted_mean"), _by_site("predicted_std")
    diagnostics = _by_site("diagnostics")

    @property
    def log_likelihood(self) -> np.ndarray:
        """Each series' log likelihood."""
        return self._stacked(lambda one: one.log_likelihood)

    def quantile(self, site: str, q: Any) -> np.ndarray:
        """Each series' `Result.quantile`. The axis of `q` comes before that of the series."""
        return np.moveaxis(self._stacked(lambda one: one.quantile(site, q)), 0, np.ndim(q))

    def to_frame(self, quantiles: Any = None) -> pd.DataFrame:
        """One long table, indexed by series and time, with columns for any `quantiles`."""
        options = {} if quantiles is None else {"quantiles": quantiles}
        return self._joined(lambda one: _with_known_values(one, one.to_frame(**options)))

    def anomalies(self, threshold: float = 0.5) -> pd.DataFrame:
        """Each series' `Result.anomalies` above this probability."""
        return self._joined(lambda one: one.anomalies(threshold))

    def check(self, lags: int | None = None, **options: Any) -> pd.DataFrame:
        """Each series' `Result.check`, with the same arguments."""
        return self._joined(lambda one: one.check(lags, **options))

    def scores(self, site: str | None = None, **options: Any) -> pd.DataFrame:
        """Each series' `Backtest.scores`, with the same arguments."""
        return self._joined(lambda one: one.scores(site, **options))

    def __len__(self) -> int:
        return len(self._results)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results.values())

    def __getitem__(self, label: Hashable) -> Any:
        if isinstance(label, int | np.integer):
            if not isinstance(self.labels, pd.RangeIndex) and label in self.labels:
                raise TypeError(f"The series' labels are numbers. Use `results.loc[{label}]`.")
            label = self.labels[label]
        return self._one(label)

    def __repr__(self) -> str:
        return f"<Results of {len(self):,} series; {len(self.failures):,} more failed>"


def _with_known_values(result: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """A smoothed series with no gap gets the columns that one with a gap has."""
    if getattr(result, "_kind", None) != "smoothed":
        return frame
    entries = [
        label for site in result.observed for label, _ in result._entries(result.observed, site)
    ]
    for name in entries:
        if f"{name}_mean" not in frame:
            frame[f"{name}_mean"], frame[f"{name}_std"] = frame[name], 0.0
            for column in [x for x in frame if x.startswith(f"{name}_predicted_q")]:
                frame[column.replace("_predicted", "")] = frame[name]
    return frame
