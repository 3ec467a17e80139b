"""The same calls on a Dask table: one task for each partition, once no series spans two."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import pandas as pd

from gbfilter.diagnostics.results.by_series import ByLabel, BySeries
from gbfilter.engine.running.each_series import digest

_HASH = "gbfilter: hash of the label"


@dataclass(frozen=True)
class Lazy:
    """What a call on many series returns for a Dask table. Nothing runs until it is computed.

    `summary()`, `to_frame()`, `scores()` and `anomalies()` are Dask frames, indexed by the series'
    label. `failures`, `warnings` and `loc[label]` compute their answers at once. Each of those runs
    the work again, unless it was kept by `persist()`.
    """

    _parts: list[Any]
    """For each partition, a delayed `BySeries`."""

    def persist(self) -> "Lazy":
        """Start the work, and keep its results in the workers' memory."""
        import dask

        return Lazy(list(dask.persist(*self._parts)))

    def summary(self) -> Any:
        """The rows of `Estimates.summary`, as a Dask frame."""
        return self._frame(methodcaller("summary"))

    def to_frame(self, **options: Any) -> Any:
        """The rows of `TableResults.to_frame`, as a Dask frame."""
        return self._frame(methodcaller("to_frame", **options))

    def scores(self, *args: Any, **options: Any) -> Any:
        """The rows of `TableResults.scores`, as a Dask frame."""
        return self._frame(methodcaller("scores", *args, **options))

    def anomalies(self, *args: Any, **options: Any) -> Any:
        """The rows of `TableResults.anomalies`, as a Dask frame."""
        return self._frame(methodcaller("anomalies", *args, **options))

    @property
    def failures(self) -> dict[Hashable, str]:
        """The reason for each series that has no result, by label."""
        return self._merged(attrgetter("failures"))

    @property
    def warnings(self) -> dict[Hashable, list[str]]:
        """The warnings of each series that drew any, by label."""
        return self._merged(attrgetter("warnings"))

    @property
    def loc(self) -> ByLabel:
        """The series by their labels. Looking one up computes its partition."""
        return ByLabel(lambda label: self._parts[self._partition_of(label)].loc[label].compute())

    def _partition_of(self, label: Hashable) -> int:
        return _partition(label, len(self._parts))

    def _merged(self, mapping_of: Callable[[BySeries], dict[Any, Any]]) -> dict[Any, Any]:
        import dask

        each = dask.compute(*map(dask.delayed(mapping_of), self._parts))
        return {label: value for own in each for label, value in own.items()}

    def _frame(self, frame_of: Callable[[BySeries], pd.DataFrame]) -> Any:
        """The columns depend on the model, so the first partition is computed to learn them."""
        import dask
        import dask.dataframe as dd

        frames = [dask.delayed(_by_label)(dask.delayed(frame_of)(part)) for part in self._parts]
        heads = (frame.head(1).compute() for frame in frames)
        if (meta := next((head for head in heads if len(head.columns)), None)) is None:
            label, reason = next(iter(self.failures.items()), (None, "The table is empty."))
            raise ValueError(f"No series has a result. For {label!r}: {reason}")
        alike = dask.delayed(partial(_like, meta.iloc[:0]))
        return dd.from_delayed([*map(alike, frames)], meta=meta.iloc[:0], verify_meta=False)

    def __repr__(self) -> str:
        return f"<Lazy results in {len(self._parts):,} partitions>"


def partitions(table: Any, series: Hashable, count: int) -> list[Any]:
    """So many delayed pandas tables. Which one holds a series depends on its label alone."""

    def marked(rows: pd.DataFrame) -> pd.DataFrame:
        codes, labels = pd.factorize(rows[series], use_na_sentinel=False)
        numbers = np.array([_partition(label, count) for label in labels.tolist()], np.int64)
        return rows.assign(**{_HASH: numbers[codes]})

    table = table.map_partitions(marked, meta=marked(table._meta))
    return list(table.set_index(_HASH, divisions=[*range(count), count - 1]).to_delayed())


def _partition(label: Hashable, count: int) -> int:
    return int.from_bytes(digest(label)) % count


def _by_label(frame: pd.DataFrame) -> pd.DataFrame:
    """Dask has no `MultiIndex`, so the inner levels become columns."""
    return frame.reset_index([*range(1, frame.index.nlevels)])


def _like(meta: pd.DataFrame, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reindex(columns=meta.columns) if len(frame) else meta
