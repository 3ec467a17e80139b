"""Many series in one table: find them, and give them a first axis of their own."""

from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.data.arguments import Arguments
from gbfilter.data.dates import TIME_WORDS, readings
from gbfilter.data.labels import Labelled, ordered_times
from gbfilter.data.spacing import spread_rows
from gbfilter.data.tables import as_pandas, numbers_of
from gbfilter.errors import DataError, warn


def series_levels(index: pd.Index) -> list[int]:
    """The levels of a `MultiIndex` that tell series apart, if one other level is their time."""
    if not isinstance(index, pd.MultiIndex):
        return []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    if all(str(level.name).lower() in TIME_WORDS for level in levels if level.nunique() > 1):
        return []  # together they spell out one time
    timed = [number for number, level in enumerate(levels) if readings(level.unique())]
    if not timed and levels[-1].dtype.kind in "iuf":
        timed = [index.nlevels - 1]
    return [number for number in range(index.nlevels) if number != timed[-1]] if timed else []


def describe_panel(given: Labelled) -> str | None:
    """Words for an argument whose rows belong to several series, if they do."""
    if not (levels := series_levels(given.index)):
        return None
    (time,) = set(range(given.index.nlevels)).difference(levels)
    if (count := given.index.droplevel(time).nunique()) < 2:
        return None
    names = [given.index.names[level] for level in levels]
    return (
        f"The MultiIndex of {given.name} holds {count} series, told apart by {names}. Use "
        "`run_many` to filter each on its own, or `unstack` them into columns of one model."
    )


def stacked(value: Any, name: str) -> Any:
    """A panel with a first axis over its series and a second over all their times.

    A list of series with one index is a panel too. Any other value is returned as it is.
    """
    if isinstance(value, list) and value and all(isinstance(x, pd.Series) for x in value):
        shared = readings(value[0].index) and all(x.index.equals(value[0].index) for x in value)
        return (
            pd.DataFrame([x.to_numpy() for x in value], None, value[0].index) if shared else value
        )
    table = as_pandas(value)
    if not isinstance(table, pd.Series | pd.DataFrame) or not (
        levels := series_levels(table.index)
    ):
        return value
    if not table.index.is_unique:
        repeated = table.index[table.index.duplicated()][0]
        raise DataError(f"The index of {name} repeats {repeated}. Merge those rows.")
    (time,) = set(range(table.index.nlevels)).difference(levels)
    series, labels = table.index.droplevel(time).to_flat_index().factorize()
    steps, times = table.index.get_level_values(time).factorize()
    order = (readings(times) or [times])[0].argsort()
    cells = numbers_of(table, name)
    array = np.full((len(labels), len(times), *cells.shape[1:]), np.nan)
    array[series, np.argsort(order)[steps]] = cells
    time_name = table.index.names[time] or "step"
    coords = [("series", labels), (time_name, times[order].rename(time_name))]
    columns = [("column", table.columns.to_flat_index())] if cells.ndim > 1 else []
    return xr.DataArray(
        array if np.isnan(array).any() else array.astype(cells.dtype), coords + columns
    )


def series_labels(arguments: Arguments) -> pd.Index | None:
    """The labels of the series on the positional arguments' first axis, if they have any."""
    own = _positional(arguments)
    for given in own:
        if readings(given.index) and given.values.ndim > 1 and not _has_times_across(given):
            warn(
                f"The rows of {given.name} have times, and each was run as a series. If the series "
                "are its columns, pass its transpose, `.T`; if not, pass `.to_numpy()`."
            )
        if not given.index.equals(own[0].index):
            warn(
                f"The series of {own[0].name} and {given.name} have different labels. They were "
                "paired by position; if that is wrong, align them first with `reindex`."
            )
    return own[0].index if own else None


def first_series(arguments: Arguments) -> Arguments:
    """The arguments of the first of many series, with the times that all of them share."""
    own = _positional(arguments)
    timed = [Labelled(x.name, x.columns, x.values[0]) for x in own if _has_times_across(x)]
    shared = [x for x in arguments.labelled if not any(x is given for given in own)]
    args = jax.tree.map(lambda x: x[0], arguments.args)
    return Arguments(args, arguments.kwargs, (*timed, *shared), (args, arguments.kwargs))


def with_rows_of(first: Arguments, arguments: Arguments) -> Arguments:
    """The arguments of many series, with the rows of NaN that were added to the `first` one's."""
    added = {x.name: x.positions for x in first.labelled if x.positions is not None}
    positions = {id(x.values): added[x.name] for x in _positional(arguments) if x.name in added}

    def fill(leaf: Any) -> Any:
        if id(leaf) not in positions:
            return leaf
        return spread_rows(leaf.swapaxes(0, 1), positions[id(leaf)]).swapaxes(0, 1)

    return arguments._replace(args=jax.tree.map(fill, arguments.args), kwargs=first.kwargs)


def _positional(arguments: Arguments) -> list[Labelled]:
    leaves = set(map(id, jax.tree.leaves(arguments.args)))
    return [given for given in arguments.labelled if id(given.values) in leaves]


def _has_times_across(given: Labelled) -> bool:
    return given.columns is not None and bool(ordered_times(given.name, given.columns))
