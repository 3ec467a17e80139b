"""The labels that come with an argument: its index, its columns, and any times in them."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.data.columns import Names, names_of
from gbfilter.data.dates import TIME_NAMES, readings, time_words
from gbfilter.errors import DataError

# What a saved index is called when the file is read again, by pandas, polars or R.
_COUNTER_NAMES = ("unnamed: 0", "", "index", "level_0", "...1", "x", "x.1", "row", "row_nr")
_CLOCK_NAMES = ("ts", "ds", "epoch", "unix", "datetime")
# Whole numbers above this that rise in even steps are a clock, and no measurement.
_CLOCK_SIZE = 1e7


class Labelled(NamedTuple):
    """An argument that came with an index along its first axis."""

    name: str
    index: pd.Index
    values: np.ndarray
    columns: pd.Index | None = None
    """The labels of its second axis."""
    positions: np.ndarray | None = None
    """Where each row of `index` is in `values`, once rows of NaN stand in for absent times."""


def labels_of(value: Any, name: str, array: np.ndarray) -> Labelled | None:
    """The labels of an argument whose numbers are `array`, if it has any."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return Labelled(name, value.index, array, getattr(value, "columns", None))
    if isinstance(value, xr.DataArray) and any(dim in value.indexes for dim in value.dims[:2]):
        columns = value.indexes.get(value.dims[1]) if value.ndim > 1 else None
        return Labelled(name, value.get_index(value.dims[0]), array, columns)
    return None


def column_names(labelled: Iterable[Labelled]) -> dict[str, Names]:
    """The column names of each argument that has some."""
    return {x.name: names_of(x.columns) for x in labelled if x.columns is not None}


def ordered_times(name: str, index: pd.Index) -> list[pd.Index]:
    """The `readings` of an index in which time never goes back. Raise if it does in them all."""
    found = readings(index)
    if found and found[0].hasnans:
        row = int(np.argmax(found[0].isna()))
        raise DataError(f"Row {row} of {name} has no time. Give it one, or drop that row.")
    ordered = [times for times in found if times.is_monotonic_increasing]
    if found and not ordered:
        row = int(np.argmax(found[0][1:] < found[0][:-1]))
        parse = "" if found[0] is index else "Convert it with `pd.to_datetime`, and then sort it. "
        raise DataError(
            f"The time index of {name} is out of order: {index[row + 1]} follows {index[row]}. "
            f"{parse}Use `sort_index()` to put the oldest row first."
        )
    return ordered


def stray_columns(given: Labelled) -> dict[str, np.ndarray]:
    """The columns that look like times or row numbers, and so were perhaps meant for the index."""
    if given.columns is None or given.values.ndim != 2 or given.values.shape[1] < 2:
        return {}
    stray = {}
    for name, values in zip(map(str, given.columns), given.values.T, strict=False):
        is_time = name.lower() in TIME_NAMES and name != "T"
        if is_time or _counts_rows(name, values):
            stray[name] = values
    return stray


def _counts_rows(name: str, values: np.ndarray) -> bool:
    """Whether they are rising whole numbers, with a name or a regularity that observations lack."""
    values = values[~np.isnan(values)]
    steps = np.diff(values)
    if len(values) < 3 or np.any(steps <= 0) or np.any(values % 1):
        return False
    named = name.lower() in (*_COUNTER_NAMES, *_CLOCK_NAMES) or (name != "T" and time_words(name))
    return bool(named or (values[0] > _CLOCK_SIZE and np.mean(steps == steps.min()) > 0.5))
