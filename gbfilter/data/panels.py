"""Many series in one table: find them, and give them a first axis of their own."""

from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.data.alignment import locate
from gbfilter.data.arguments import Arguments, map_named, with_entries
from gbfilter.data.columns import axes_of, is_numbering, names_of, order_like, taken
from gbfilter.data.dates import TIME_WORDS, readings
from gbfilter.data.history import History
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
    timed = [number for number, level in enumerate(levels) if _holds_times(level)]
    if not timed and levels[-1].dtype.kind in "iuf":
        timed = [index.nlevels - 1]
    return [number for number in range(index.nlevels) if number != timed[-1]] if timed else []


def _holds_times(level: pd.Index) -> bool:
    """Whether a level of a panel's index does, in whatever order the rows come."""
    labels = level.unique()
    return bool(readings(labels.sort_values() if labels.dtype.kind in "iuf" else labels))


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


def listed(value: Any) -> list[Any]:
    """The tables in a list that holds one for each series, with their columns in one order."""
    tables = [as_pandas(x) for x in value] if isinstance(value, list) else []
    tables = [x.to_pandas() if isinstance(x, xr.DataArray) and x.ndim < 3 else x for x in tables]
    if not all(isinstance(x, pd.Series | pd.DataFrame) for x in tables):
        return []
    if len({x.shape[1:] for x in tables}) > 1:
        raise DataError("The tables in a list of series need the same columns. Select those.")
    if not tables or tables[0].ndim == 1:
        return tables
    orders = [order_like(names_of(x.columns), names_of(tables[0].columns)) for x in tables]
    return [x if by is None else taken(x, 1, by) for x, by in zip(tables, orders, strict=True)]


def is_dated_list(tables: list[Any]) -> bool:
    """Whether there are some tables, and each has times."""
    return bool(tables) and all(readings(x.index) for x in tables)


def listed_names(tables: list[Any]) -> pd.Index | None:
    """The names of the series in a list, if each has its own."""
    names = pd.Index([x.name if x.ndim == 1 else None for x in tables], tupleize_cols=False)
    return names if names.inferred_type == "string" and names.is_unique else None


def stacked(value: Any, name: str) -> Any:
    """A panel with a first axis over its series and a second over all their times.

    A list of dated series is a panel too. Any other value is returned as it is.
    """
    if tables := listed(value):
        if not is_dated_list(tables):
            return tables if tables[0].ndim > 1 else value
        times, names = tables[0].index, listed_names(tables)
        if not all(x.index.equals(times) for x in tables):
            dated = [x.set_axis(readings(x.index)[0]) for x in tables]
            value = pd.concat(dated, keys=range(len(tables)) if names is None else names)
        elif tables[0].ndim == 1:
            return pd.DataFrame([x.to_numpy() for x in tables], names, times)
        else:
            axes = [pd.RangeIndex(len(tables)), times.to_flat_index(), tables[0].columns]
            dims = zip(("series", times.name or "step", "column"), axes, strict=True)
            cells = np.stack([numbers_of(x, name) for x in tables])
            return xr.DataArray(cells, [(dim, x.to_flat_index().rename(dim)) for dim, x in dims])
    table = as_pandas(value)
    levels = series_levels(table.index) if isinstance(table, pd.Series | pd.DataFrame) else []
    if not levels:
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
    array = array if np.isnan(array).any() else array.astype(cells.dtype)
    return xr.DataArray(array, coords + columns)


def with_series_alike(arguments: Arguments) -> tuple[Arguments, pd.Index | None]:
    """The positional arguments with their series in the order of the first, and its labels."""
    own = _positional(arguments)
    for given in own:
        if readings(given.index) and given.values.ndim > 1 and not _has_times_across(given):
            warn(
                f"The rows of {given.name} have times, and each was run as a series. If the series "
                "are its columns, pass its transpose, `.T`; if not, pass `.to_numpy()`."
            )
    if not own:
        return arguments, None
    for given in own[1:]:
        if (rows := rows_by_series(own[0].index, given.index, given.name)) is not None:
            arguments = with_entries(arguments, given.name, 0, rows)
    return arguments, own[0].index


def rows_by_series(series: pd.Index, labels: pd.Index, subject: str) -> np.ndarray | None:
    """The row of each series among some labels; None to take the rows as they come."""
    if series.to_flat_index().equals(labels.to_flat_index()):
        return None
    rows = locate(series.to_flat_index(), labels.to_flat_index())
    if (rows < 0).all():  # such as numbers that were read from a file as text
        rows = locate(pd.Index(names_of(series)), pd.Index(names_of(labels)))
    if (rows >= 0).all():
        return rows
    if is_numbering(series) or is_numbering(labels):
        if {series.dtype.kind, labels.dtype.kind} - {"i"} or len(series) != len(labels):
            return None  # one side has no labels
    elif (rows >= 0).any() or len(series) != len(labels):
        lack = (
            "repeats some" if labels.has_duplicates else f"lacks {series[rows < 0].tolist()[0]!r}"
        )
        raise DataError(f"The index of {subject} {lack} of the series. Give it one row for each.")
    warn(
        f"The series and {subject} have different labels, such as {series.tolist()[0]!r} and "
        f"{labels.tolist()[0]!r}. They were paired by position. If that is wrong, give them the "
        "same labels; if it is right, pass `.to_numpy()`."
    )
    return None


def first_series(arguments: Arguments, history: History) -> Arguments:
    """The arguments of the first of many series, with the times that all of them share."""
    axes: dict[str, Any] = {}
    map_named(lambda name, x: axes.setdefault(name, axes_of(x)), arguments.original[0], {})
    own = _positional(arguments)
    args = jax.tree.map(lambda x: x[0], arguments.args)
    rows = dict(zip(map(id, jax.tree.leaves(arguments.args)), jax.tree.leaves(args), strict=True))
    timed = [
        Labelled(x.name, x.columns, rows[id(x.values)], next(iter(axes[x.name][2:]), None))
        for x in own
        if _has_times_across(x)
    ]
    history.check_columns(timed)
    shared = [x for x in arguments.labelled if not any(x is given for given in own)]
    original = (args, arguments.kwargs)
    return Arguments(args, arguments.kwargs, (*timed, *shared), original, history=history)


def with_rows_of(first: Arguments, arguments: Arguments) -> Arguments:
    """The arguments of many series, with the rows and columns that the `first` one's now have."""
    now = {x.name: x for x in first.labelled}

    def alike(name: str, leaf: Any) -> Any:
        for _, axis, numbers in (move for move in first.moves if move[0] == name):
            leaf = taken(leaf, axis + 1, numbers)
        if name in now and (at := now[name].positions) is not None and leaf.shape[1] <= at[-1]:
            return spread_rows(leaf.swapaxes(0, 1), at).swapaxes(0, 1)
        return leaf

    return arguments._replace(args=map_named(alike, arguments.args, {})[0], kwargs=first.kwargs)


def _positional(arguments: Arguments) -> list[Labelled]:
    leaves = set(map(id, jax.tree.leaves(arguments.args)))
    return [given for given in arguments.labelled if id(given.values) in leaves]


def _has_times_across(given: Labelled) -> bool:
    return given.columns is not None and bool(ordered_times(given.name, given.columns))
