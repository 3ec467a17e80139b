"""Turn a table from any library into pandas, and its cells into numbers."""

from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from gbfilter.data.dates import readings
from gbfilter.errors import DataError


class NotNumericError(DataError):
    """Some data holds a `cell` that is no number."""

    cell: Any = None


def as_pandas(value: Any) -> Any:
    """A frame or a series of any library in pandas, with its one column of dates as the index.

    Any other value is returned as it is.
    """
    value = in_pandas(value)
    return _with_dates_as_index(value) if isinstance(value, pd.DataFrame) else value


def in_pandas(value: Any) -> Any:
    """The same, with every column left as a column."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        table = nw.from_native(value, allow_series=True, pass_through=True)
        if isinstance(table, nw.Series):
            return _column(table)
        if isinstance(table, nw.LazyFrame):
            table = table.collect()
        if not isinstance(table, nw.DataFrame):
            return value
        value = pd.DataFrame({column.name: _column(column) for column in table.iter_columns()})
    return value


def _column(column: Any) -> pd.Series:
    # Not `to_pandas`, which needs PyArrow. A list keeps the time zone, and NumPy would not.
    values = column.to_numpy() if column.dtype.is_numeric() else column.to_list()
    return pd.Series(values, name=column.name)


def _with_dates_as_index(frame: pd.DataFrame) -> pd.DataFrame:
    dates = [
        name
        for name, dtype in frame.dtypes.items()
        if dtype.kind not in "biufcm" and readings(pd.Index(frame[name]).rename(None))
    ]
    if len(dates) != 1 or frame.shape[1] == 1 or readings(frame.index):
        return frame
    has_labels = isinstance(frame.index, pd.MultiIndex) or frame.index.name is not None
    return frame.set_index(dates[0], append=has_labels and frame.index.dtype.kind not in "iu")


def numbers_of(value: Any, name: str) -> np.ndarray:
    """A copy of some data as a NumPy array, with NaN where it is missing. Raise for other cells."""
    if isinstance(value, list) and any(isinstance(row, np.ma.MaskedArray) for row in value):
        value = [numbers_of(row, name) for row in value]
    array = np.array(value)  # a copy, so that a result does not change with the caller's array
    if array.dtype.kind not in "biufc":
        cells = np.array(value, dtype=object)
        text_counts = isinstance(value, pd.Series | pd.DataFrame)
        usable = np.vectorize(_is_number, otypes=[bool])(cells, text_counts)
        if array.dtype.kind in "mM" or not usable.all():
            raise _not_numeric(value, name, cells, ~usable | (array.dtype.kind in "mM"))
        array = np.where(pd.isna(cells), np.nan, cells).astype(float)
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array.astype(float))
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


def _is_number(cell: Any, text_counts: bool) -> bool:
    """Whether a cell is a number or a gap. In a table, so is text such as "1.5"."""
    if not isinstance(cell, str):
        return isinstance(cell, Real | Decimal | np.bool_) or pd.isna(cell) is True
    try:
        float(cell)
    except ValueError:
        return False
    return text_counts and "_" not in cell


def _not_numeric(value: Any, name: str, cells: np.ndarray, wrong: np.ndarray) -> NotNumericError:
    """An error that shows the first cell which is no number."""
    subject = f"{name[0].upper()}{name[1:]} is not numeric"
    if not wrong.size:
        return NotNumericError(f"{subject}. Pass an array of numbers.")
    position = np.argwhere(wrong)[0]
    cell, is_table = cells[tuple(position)], isinstance(value, pd.Series | pd.DataFrame)
    where = f" in row {value.index[position[0]] if is_table else position[0]}" if cells.ndim else ""
    if isinstance(value, pd.DataFrame):
        subject += f" in the columns {list(value.columns[wrong.any(axis=0)])}"
    if not isinstance(cell, str):
        remedy = "Put dates in the index, and turn a duration into numbers with `total_seconds()`."
    elif "," in cell or " " in cell.strip():
        remedy = "If that is a number, read the file with `decimal=` or `thousands=`."
    else:
        remedy = 'If that marks a gap, use `pd.to_numeric(..., errors="coerce")`.'
    if isinstance(value, pd.DataFrame):
        remedy += " Leave out the columns that are no readings."
    error = NotNumericError(f"{subject}: it has {cell!r}{where}. {remedy}")
    error.cell = cell
    return error
