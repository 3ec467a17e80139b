"""The labels that come with an argument: its index along the first axis, and any times in it."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.errors import DataError

_TIME_NAMES = ("t", "time", "timestamp", "step", "date", "year")


class Labelled(NamedTuple):
    """An argument that came with an index along its first axis."""

    name: str
    index: pd.Index
    values: np.ndarray
    columns: pd.Index | None = None
    """The index of its second axis, if that holds times."""
    time_column: str | None = None
    """A column that is named like a time, and so was perhaps meant for the index."""


def labels_of(value: Any, name: str, array: np.ndarray) -> Labelled | None:
    """The labels of an argument whose numbers are `array`, if any. Its times must be in order."""
    if (index := _index(value)) is None:
        return None
    check_order(name, index)
    return Labelled(name, index, array, _times_across(value), _time_column(value))


def is_time(index: pd.Index) -> bool:
    """Whether an index holds times, and not labels or the numbers of rows."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return True
    return index.dtype.kind in "iuf" and str(index.name).lower() in _TIME_NAMES


def check_order(name: str, index: pd.Index) -> None:
    """Raise if an index of times goes back or repeats."""
    if len(index) < 2 or not is_time(index := _parsed(index)):
        return
    if not index.is_monotonic_increasing:
        raise DataError(f"The time index of {name} is out of order. Use `sort_index()`.")
    if not index.is_unique:
        raise DataError(
            f"The time index of {name} repeats {index[index.duplicated()][0]}. Merge those "
            "rows, or use `reset_index(drop=True)` to take each as a step of its own."
        )


def _parsed(index: pd.Index) -> pd.Index:
    """Dates that came as objects, as text under a time's name, or beside one constant label."""
    if isinstance(index, pd.MultiIndex):
        levels = map(index.get_level_values, range(index.nlevels))
        varying = [level for level in levels if level.nunique() > 1]
        return _parsed(varying[0]) if len(varying) == 1 else index
    named = index.inferred_type == "string" and str(index.name).lower() in _TIME_NAMES
    if named or index.inferred_type in ("date", "datetime"):
        with suppress(ValueError):
            return pd.to_datetime(index, format="ISO8601" if named else None, utc=True)
    return index


def _times_across(value: Any) -> pd.Index | None:
    if value.ndim < 2:
        return None
    index = value.indexes.get(value.dims[1]) if isinstance(value, xr.DataArray) else value.columns
    return index if index is not None and is_time(index) else None


def _time_column(value: Any) -> str | None:
    names = map(str, value.columns) if isinstance(value, pd.DataFrame) else ()
    return next((name for name in names if name.lower() in _TIME_NAMES and name != "T"), None)


def _index(value: Any) -> pd.Index | None:
    if isinstance(value, xr.DataArray):
        if value.ndim and _times_across(value) is not None:
            return value.get_index(value.dims[0])
        return value.indexes.get(value.dims[0]) if value.ndim else None
    return value.index if isinstance(value, pd.Series | pd.DataFrame) else None
