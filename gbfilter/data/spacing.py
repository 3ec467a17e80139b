"""Check that consecutive rows are one step apart, and give each absent time a row of NaN."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from gbfilter.data.arguments import Arguments
from gbfilter.data.cycles import rollovers
from gbfilter.data.dates import readings
from gbfilter.data.grids import find_grid
from gbfilter.data.history import History
from gbfilter.data.labels import Labelled, ordered_times
from gbfilter.data.tables import as_pandas
from gbfilter.errors import DataError, warn

# The units, in seconds, that a model may take an interval in.
_UNITS = (1e-3, 1, 60, 3600, 86_400, 7 * 86_400, 365 * 86_400, 365.25 * 86_400)


class Uneven(NamedTuple):
    """An argument whose rows are not one step apart."""

    given: Labelled
    times: pd.Index
    """Its times, after the last that the stream has seen if there is one."""
    positions: np.ndarray | None
    """The step of each of its rows, if they lie on a regular grid, unambiguously."""
    warning: str | None = None
    """The warning to give, if they lie on a grid but can be read in another way too."""

    @property
    def intervals(self) -> np.ndarray:
        """The time before each row, in seconds for dates. The first is NaN unless it is known."""
        times = self.times.to_timestamp() if isinstance(self.times, pd.PeriodIndex) else self.times
        elapsed = times - times[0]
        numbers = elapsed.total_seconds() if isinstance(elapsed, pd.TimedeltaIndex) else elapsed
        return np.diff(numbers.to_numpy(float), prepend=np.nan)[-len(self.given.index) :]


def find_uneven(arguments: Arguments) -> Uneven | None:
    """The first argument whose times repeat, skip or are irregular. Raise if any go back."""
    timed = [given for given in arguments.labelled if ordered_times(given.name, given.index)]
    newest = _newest_rows(timed)
    found = [_uneven(x, arguments.history if x is newest else History(), arguments) for x in timed]
    return None if arguments.history.model_knows_time else next(filter(None, found), None)


def _newest_rows(timed: Sequence[Labelled]) -> Labelled | None:
    """The argument that continues a stream. Another may be a lagged copy, or a longer table."""
    shortest = [x for x in timed if len(x.index) == min(len(other.index) for other in timed)]
    dates = [x for x in shortest if x.index.dtype == shortest[0].index.dtype]
    return max(dates, key=lambda x: readings(x.index)[0][-1], default=None)


def _uneven(given: Labelled, history: History, arguments: Arguments) -> Uneven | None:
    count = len(given.index)
    whole = _joined_times(history, given, arguments)
    if not history.is_current:
        whole, history = [times[-count:] for times in whole], History()
    found = [_on_grid(given, times, history.frequency) for times in whole]
    uneven = [x for x in found if x]
    if len(uneven) < len(found):  # text that can be read as evenly spaced surely is
        return None
    on_a_grid = [x for x in uneven if x.positions is not None]
    if len(on_a_grid) > 1:
        raise DataError(
            f"The dates of {given.name}, such as {given.index[0]!r}, may have the day or the month "
            "first, and their gaps depend on which. Convert them with "
            "`pd.to_datetime(..., dayfirst=True)`, or with `dayfirst=False`."
        )
    return (on_a_grid or uneven)[0]


def _joined_times(history: History, given: Labelled, arguments: Arguments) -> list[pd.Index]:
    """Each way to parse a stream's latest times and then these. Raise unless these come later."""
    if history.times is None:
        return ordered_times(given.name, given.index)
    count, joined = len(given.index), history.followed_by(given.index)
    # Two observations may share a time, if the model is told that none has passed between them.
    leaves = jax.tree.leaves((arguments.args, arguments.kwargs))
    no_time_passed = any(
        np.any(x[0] == 0) for x in leaves if isinstance(x, np.ndarray) and x.shape[:1] == (count,)
    )
    later = [
        times
        for times in readings(joined)
        if times.is_monotonic_increasing
        and (times[-count] > times[-count - 1] or (no_time_passed and len(leaves) > 1))
    ]
    if not later:
        raise DataError(
            f"The new data starts at {given.index[0]}, and the state has already seen "
            f"{history.times[-1]}. Pass only the later rows."
        )
    return later


def _on_grid(given: Labelled, times: pd.Index, frequency: Any) -> Uneven | None:
    """None if the last of these times, which are the argument's, are each a step after another."""
    count = len(given.index)
    own = times[-count - 1 :]
    if len(times) < 2:
        return None
    declared = given.index.freq if isinstance(given.index, pd.DatetimeIndex) else None
    grid = find_grid(times if times.is_unique else times.unique(), frequency or declared)
    if grid is None or not own.is_unique:
        return Uneven(given, own, None)
    if warning := _spacing_warning(given, times.unique(), grid.positions, frequency):
        return Uneven(given, own, None, warning)
    positions = grid.positions[-len(own) :] - grid.positions[-len(own)]
    positions = positions[1:] - 1 if len(own) > count else positions
    return None if positions[-1] == count - 1 else Uneven(given, own, positions)


def _spacing_warning(
    given: Labelled, times: pd.Index, positions: np.ndarray, frequency: Any
) -> str | None:
    """Why these may not be the steps of the times, of which the last are the argument's."""
    seen = len(times) - len(given.index)
    rows = np.flatnonzero(rollovers(times, positions))
    if len(rows := rows[rows >= seen - 1]):
        return (
            f"The index {times.name!r} of {given.name} jumps from {times[rows[0]]} to "
            f"{times[rows[0] + 1]}. That may be a gap, or a calendar code whose last digits start "
            "again, such as a year and a week. No steps were inserted: its rows were filtered as "
            "adjacent. If it is a code, convert it with `pd.to_datetime(..., format=...)`, or use "
            "`reset_index(drop=True)`. If it is a gap, add the absent rows with `reindex`."
        )
    has_gaps = seen > 2 and positions[seen - 1] >= seen
    earlier = find_grid(times[:seen], frequency) if has_gaps else None
    if earlier and earlier.positions[-1] < positions[seen - 1]:
        return (
            f"The times of {given.name}, from {times[seen]}, fall between the steps of the stream "
            "so far, as a Saturday does after weekdays alone. Either the step has changed, or the "
            "earlier rows had gaps that were not counted. The new rows were filtered as adjacent "
            "steps. If there were gaps, add them with `asfreq` and run again from the start."
        )
    return None


def tells_the_time(covariates: Iterable[np.ndarray], uneven: Uneven) -> bool:
    """Whether any covariate holds the times, or rises or falls with the intervals between them."""
    intervals = uneven.intervals
    count = len(intervals)
    tables = (x.reshape(len(x), -1).T[:, :count] for x in covariates if len(x) >= count - 1)
    for column in (column.astype(float) for table in tables for column in table):
        for values in (column, np.r_[np.nan, column], np.diff(column, prepend=np.nan)):
            size = min(len(values), count)
            if _tracks_intervals(values[:size], intervals[:size]):
                return True
    return False


def _tracks_intervals(values: np.ndarray, intervals: np.ndarray) -> bool:
    """Whether values are a monotone function of the intervals; or, if few, in a usual unit."""
    known = ~np.isnan(values + intervals)
    values, intervals = values[known], intervals[known]
    if not len(values):
        return False
    if any(np.allclose(values * unit, intervals, rtol=1e-3, atol=0) for unit in _UNITS):
        return True
    if len(values) < 3 or not (np.ptp(values) and np.ptp(intervals)):
        return False
    order = np.argsort(intervals)
    rises, same = np.diff(values[order]) / np.ptp(values), np.diff(intervals[order]) == 0
    slack = 1e-3  # for rounding, as in float32
    monotone = np.all(rises > -slack) or np.all(rises < slack)
    return bool(monotone and np.all(np.abs(rises[same]) < slack))


def with_absent_rows(arguments: Arguments, uneven: Uneven) -> Arguments:
    """The arguments, with a row of NaN at each absent time in all that have the uneven index."""
    positions, index = uneven.positions, uneven.given.index
    assert positions is not None
    chosen = [given for given in arguments.labelled if given.index.equals(index)]

    def fill(leaf: Any) -> Any:
        # An argument that was padded for a forecast is a longer copy of its labelled values.
        for given in chosen:
            if isinstance(leaf, np.ndarray) and _starts_with(leaf, given.values):
                return spread_rows(leaf, positions)
        return fill_table(leaf)

    def fill_table(leaf: Any) -> Any:
        table: Any = None if isinstance(leaf, np.ndarray) else as_pandas(leaf)
        if not isinstance(table, pd.Series | pd.DataFrame):
            return leaf
        if not table.index[: len(index)].equals(index):
            return leaf
        table = leaf if isinstance(leaf, pd.Series | pd.DataFrame) else table
        rows = spread_rows(np.arange(len(table)), positions)
        labels = pd.Index(pd.Series(table.index.to_flat_index()).reindex(rows))
        return table.reset_index(drop=True).reindex(rows).set_axis(labels)

    args, kwargs = jax.tree.map(fill, (arguments.args, arguments.kwargs))
    labelled = tuple(
        x._replace(values=spread_rows(x.values, positions), positions=positions)
        if any(x is given for given in chosen)
        else x
        for x in arguments.labelled
    )
    original = jax.tree.map(fill_table, arguments.original)
    return arguments._replace(args=args, kwargs=kwargs, labelled=labelled, original=original)


def _starts_with(array: np.ndarray, rows: np.ndarray) -> bool:
    if array.dtype.kind not in "biuf" or not array.ndim:
        return False
    return array is rows or np.array_equal(array[: len(rows)], rows, equal_nan=True)


def spread_rows(array: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """An array with its first rows at `positions`, NaN between them, and any others after them."""
    added = positions[-1] + 1 - len(positions)
    spread = np.full((len(array) + added, *array.shape[1:]), np.nan)
    spread[np.r_[positions, np.arange(len(positions), len(array)) + added]] = array
    return spread


def report(uneven: Uneven) -> None:
    """Raise for repeated times, and warn that any other uneven rows count as adjacent steps."""
    name, times = uneven.given.name, uneven.times
    if not times.is_unique:
        raise DataError(
            f"The time index of {name} repeats {times[times.duplicated()][0]}. Merge those rows; "
            "or give the model the time since the last row, as an argument `dt`; or use "
            "`reset_index(drop=True)` to take each row as a step of its own."
        )
    if uneven.warning:
        warn(uneven.warning)
        return
    last = int(np.nanargmax(uneven.intervals)) + len(times) - len(uneven.intervals)
    gap = f"from {times[last - 1]} to {times[last]}"
    if uneven.positions is None:
        cause = f"are irregular, with the longest gap {gap}, and the model is not given them"
        remedy = "Pass the model the time since the last row, as an argument `dt`, or `resample`"
    else:
        cause = f"skip some steps, as {gap}, and the model needs other values for those steps"
        remedy = "Add the absent rows with `asfreq` or `reindex`, and fill in their covariates"
    warn(
        f"The times of {name} {cause}. Its rows were filtered as adjacent steps. {remedy}. If "
        "adjacent steps are what you mean, use `reset_index(drop=True)`."
    )
