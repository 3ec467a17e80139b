"""Find the time coordinate of a run among the indexes of its arguments."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gbfilter.data.labels import Labelled, is_time
from gbfilter.errors import DataError, warn

Moment: TypeAlias = pd.Timestamp | float
"""A place on a time index. A span of time is in seconds."""


def time_index(
    labelled: Sequence[Labelled], observed: Mapping[str, np.ndarray], length: int, first: int = 0
) -> pd.Index:
    """The index of the data, cut or continued to the scan's length; or else the step numbers."""
    whole = [given for given in labelled if len(given.index) == length]
    shorter = [given for given in labelled if len(given.index) < length and is_time(given.index)]
    for other in whole[1:] + shorter * bool(whole and is_time(whole[0].index)):
        if not other.index.equals(whole[0].index[: len(other.index)]):
            warn(
                f"The indexes of {whole[0].name} and {other.name} differ. Rows were paired by "
                "position; if that is wrong, align them first with `reindex`."
            )
    for given in whole:
        for site, data in observed.items() if given.time_column else ():
            if np.array_equal(given.values, data, equal_nan=True) and data.shape[1] > 1:
                warn(
                    f"Site {site!r} observes the column {given.time_column!r} of {given.name}. If "
                    f"that holds the times, use `set_index({given.time_column!r})`."
                )
    if whole:
        return whole[0].index
    for given in labelled:
        for data in observed.values():
            if (index := _fitted(given, data)) is not None:
                return index
    return pd.RangeIndex(first, first + length)


def _fitted(given: Labelled, data: np.ndarray) -> pd.Index | None:
    """The index, if `data` is a part of `given` that reaches an end, with gaps before or after."""
    rows = len(given.index)
    lead, tail, own_lead, own_tail = (
        int(np.argmax(~np.isnan(x[::way]).reshape(len(x), -1).all(1)))
        for x in (data, given.values)
        for way in (1, -1)
    )
    # The position in `given` of the first step, if their last readings or their first coincide.
    for start in (rows - own_tail - len(data) + tail, own_lead - lead):
        low, high = max(start, 0), min(start + len(data), rows)
        part = data[low - start : high - start]
        if np.array_equal(given.values[low:high].ravel(), part.ravel(), equal_nan=True):
            if (low, high) == (start, start + len(data)):
                return given.index[low:high]
            return _continued(given.index, start, len(data))
    return None


def _continued(index: pd.Index, start: int, length: int) -> pd.Index | None:
    """`length` positions from `start`, which may lie beyond either end of a regular index."""
    before, after = max(-start, 0), max(start + length - len(index), 0)
    frequency = getattr(index, "freq", None) or getattr(index, "inferred_freq", None)
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex) and frequency:
        build = pd.period_range if isinstance(index, pd.PeriodIndex) else pd.date_range
        earlier = build(end=index[0], periods=before + 1, freq=frequency)[:-1]
        later = build(start=index[-1], periods=after + 1, freq=frequency)[1:]
        return earlier.append([index, later]).rename(index.name)[start + before :][:length]
    if index.dtype.kind in "iufm" and len(index) > 1:
        spacing = np.diff(index.to_numpy())
        if np.allclose(spacing / spacing[0], 1):
            values = index.to_numpy()[0] + spacing[0] * np.arange(start, start + length)
            return pd.Index(values, name=index.name)
    return None


def last_time(before: Moment | None, index: pd.Index) -> Moment | None:
    """The end of a piece's times, which must follow the end of those `before`."""
    if not is_time(index):
        return before
    first, last = _moment(index[0]), _moment(index[-1])
    if before is not None:
        try:
            later = first > before
        except TypeError:
            raise DataError(
                f"The new data starts at {first}, and the state ends at {before}. Give every piece "
                "the same kind of time index, and the same time zone or none."
            ) from None
        if not later:
            raise DataError(
                f"The new data starts at {first}, and the state has already seen {before}. Pass "
                "only the later rows."
            )
    return last


def _moment(value: Any) -> Moment:
    if isinstance(value, pd.Period | pd.Timestamp):
        return getattr(value, "start_time", value)
    return value.total_seconds() if isinstance(value, pd.Timedelta) else float(value)
