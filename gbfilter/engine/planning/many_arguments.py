"""Bring the arguments of many series to arrays, with axes over the series and then the steps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from gbfilter.data import panels, spacing
from gbfilter.data.alignment import every_step, same_labels, with_columns_alike
from gbfilter.data.arguments import Arguments, convert, convert_call, map_named, series_count
from gbfilter.data.columns import axes_of, taken
from gbfilter.data.dates import readings
from gbfilter.data.history import History
from gbfilter.data.labels import Labelled
from gbfilter.data.tables import as_pandas
from gbfilter.engine.planning.pairing import paired
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import one_row_a_step
from gbfilter.errors import DataError


class Many(NamedTuple):
    """The arguments of many series."""

    arguments: Arguments
    first: Arguments
    """Those of the first series, with the times that all share."""
    labels: pd.Index | None
    """Those of the series."""
    listed: bool = False
    """Whether the series came in a list, which numbers them even if they have names."""
    own_times: Sequence[Sequence[Labelled]] | None = None
    """Each series' labelled arguments, if they share no times."""


def prepare_many(setup: Setup, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Many:
    """A call's arguments, paired by the labels of their series, times and columns."""
    history = History().after_fit(setup.labels.columns)
    lists = [panels.listed(arg) for arg in args]
    dated = [tables for tables in lists if panels.is_dated_list(tables)]
    others = [arg for arg, tables in zip(args, lists, strict=True) if not tables]
    ragged = any(not same_labels(x.index, tables[0].index) for tables in dated for x in tables)
    if ragged and not any(map(_has_times, jax.tree.leaves((others, kwargs)))):
        return _each_on_its_own(setup, args, lists, kwargs, history)
    args = [panels.stacked(arg, f"argument {i + 1}") for i, arg in enumerate(args)]
    if history.columns:
        args = map_named(lambda name, x: history.in_earlier_order(name, x, 2), args, {})[0]
        kwargs = map_named(history.in_earlier_order, (), kwargs)[1]
    arguments, labels = panels.with_series_alike(with_columns_alike(convert_call(args, kwargs)))
    series_count(arguments)
    first = one_row_a_step(setup, paired(setup, panels.first_series(arguments, history)))
    if listed := bool(lists[0]):
        labels = panels.listed_names(lists[0])
    return Many(panels.with_rows_of(first, arguments), first, labels, listed)


def _has_times(value: Any) -> bool:
    axes = [x for x in axes_of(as_pandas(value)) if x is not None]
    return any(readings(x) or panels.series_levels(x) for x in axes)


def _each_on_its_own(
    setup: Setup,
    args: Sequence[Any],
    lists: list[list[Any]],
    kwargs: Mapping[str, Any],
    history: History,
) -> Many:
    """Listed series with different times. Each starts at its own first, and ends in padding."""
    longest = next(filter(None, lists))
    names = panels.listed_names(longest)
    series = pd.RangeIndex(len(longest)) if names is None else names
    by_argument = [
        _by_series(arg, tables, series, f"argument {i + 1}")
        for i, (arg, tables) in enumerate(zip(args, lists, strict=True))
    ]
    each: list[Arguments] = []
    takes_gaps = False
    for number, own in enumerate(zip(*by_argument, strict=True)):
        try:
            one = paired(setup, convert_call(own, kwargs, history))
            # What the program allows is the same for all series, and slow to find out.
            if takes_gaps and (uneven := spacing.find_uneven(one)) and uneven.positions is not None:
                one = spacing.with_absent_rows(one, uneven)
            elif (even := one_row_a_step(setup, one)) is not one:
                one, takes_gaps = even, takes_gaps or not even.history.model_knows_time
        except DataError as error:
            raise DataError(f"Series {number}: {error}") from None
        if one.not_numeric:
            raise one.not_numeric
        each.append(one)
        history = one.history
    stacked = jax.tree.map(_padded_stack, *(one.args for one in each))
    arguments = Arguments(stacked, each[0].kwargs, (), ((), {}))
    length = max(len(x.values) for one in each for x in one.labelled if readings(x.index))
    times = [[x for given in one.labelled if (x := _continued(given, length))] for one in each]
    shared = all(own and same_labels(own[0].index, times[0][0].index) for own in times if times[0])
    first = each[0]._replace(labelled=tuple(times[0]) if shared else ())
    first = first._replace(history=history._replace(columns=history.columns_with(each[0].labelled)))
    first = first._replace(args=jax.tree.map(lambda x: x[0], stacked))
    return Many(arguments, first, names, True, None if shared and times[0] else times)


def _by_series(arg: Any, tables: list[Any], series: pd.Index, name: str) -> list[Any]:
    """An argument's value for each series."""
    labels = panels.listed_names(tables) if tables else next(iter(axes_of(arg)), None)
    if not tables:
        arrays = convert(arg, name)
        counts = {len(x) if np.ndim(x) else 0 for x in jax.tree.leaves(arrays)}
        tables = [jax.tree.map(lambda x, i=i: x[i], arrays) for i in range(min(counts, default=0))]
    if labels is not None and (rows := panels.rows_by_series(series, labels, name)) is not None:
        return [tables[row] for row in rows]
    if len(tables) != len(series):
        raise DataError(
            f"There are {len(series)} series, and {name} has values for {len(tables)}. Pass the "
            "series by position, and only what they share by keyword."
        )
    return tables


def _padded_stack(*arrays: Any) -> np.ndarray:
    if not np.ndim(arrays[0]):
        return np.stack(arrays)
    rows = np.arange(max(map(len, arrays)))
    return np.stack([taken(x, 0, np.where(rows < len(x), rows, -1)) for x in arrays])


def _continued(given: Labelled, length: int) -> Labelled | None:
    """A padded series with a time for each of its steps, if those can be told."""
    if len(given.index) == length:
        return given if readings(given.index) else None
    grid = every_step(given.index, History(), length - len(given.values))
    if grid is None or len(grid[0]) != length:
        return None
    values = _padded_stack(given.values, np.zeros((length, *given.values.shape[1:])))[0]
    return Labelled(given.name, grid[0], values, given.columns)
