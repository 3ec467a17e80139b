"""Find the time coordinate of a run among the indexes of its arguments."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from gbfilter.errors import DataError, warn
from gbfilter.program.arguments import Labelled


def time_index(
    labelled: Sequence[Labelled], observed: Mapping[str, np.ndarray], length: int
) -> pd.Index:
    """The index of the data, cut or continued to the scan's length; or else the step numbers."""
    whole = [given for given in labelled if len(given.index) == length]
    for other in whole[1:]:
        if not other.index.equals(whole[0].index):
            warn(
                f"The indexes of {whole[0].name} and {other.name} differ. Rows were paired by "
                "position; if that is wrong, align them first with `reindex`."
            )
    if whole:
        _check_order(whole[0])
        return whole[0].index
    for given in labelled:
        for data in observed.values():
            if (index := _fitted(given, data)) is not None:
                _check_order(given)
                return index
    return pd.RangeIndex(length)


def _check_order(given: Labelled) -> None:
    index = given.index
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return
    if not index.is_monotonic_increasing:
        raise DataError(f"The time index of {given.name} is out of order. Use `sort_index()`.")
    if not index.is_unique:
        raise DataError(
            f"The time index of {given.name} repeats {index[index.duplicated()][0]}. Merge those "
            "rows, or use `reset_index(drop=True)` to take each as a step of its own."
        )


def _fitted(given: Labelled, data: np.ndarray) -> pd.Index | None:
    """The index, if `data` is the start or the end of `given`, or `given` and then a forecast."""
    count = min(len(data), len(given.index))
    for rows in (slice(-count, None), slice(count)):
        if np.array_equal(given.values[rows].ravel(), data[:count].ravel(), equal_nan=True):
            return _continued(given.index[rows], len(data))
    return None


def _continued(index: pd.Index, length: int) -> pd.Index | None:
    if len(index) == length:
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.append(pd.period_range(index[-1] + 1, periods=length - len(index)))
    if isinstance(index, pd.DatetimeIndex) and (frequency := index.freq or index.inferred_freq):
        return pd.date_range(index[0], periods=length, freq=frequency, name=index.name)
    if index.dtype.kind in "iufm" and len(index) > 1:
        spacing = np.diff(index.to_numpy())
        if np.allclose(spacing / spacing[0], 1):
            return pd.Index(index.to_numpy()[0] + spacing[0] * np.arange(length), name=index.name)
    return None
