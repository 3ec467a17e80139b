"""Find the regular grid that some times lie on, though some of its points may be absent.

Months, business days and days across a clock change differ in length, so each kind of calendar
counts time in its own way. Times are on a grid if they are evenly spaced by one of those counts.
"""

import warnings
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

# A logger's clock may miss a point of the grid by this share of a step.
_JITTER = 0.1
# The shortest interval is the step only if it is at least this common. A rarer one is a stray.
_COMMON = 0.2
_LONGEST = 5_000_000


class Grid(NamedTuple):
    """Where some times lie on a regular grid."""

    positions: np.ndarray
    """Each time's number of steps after the first."""
    times_at: Callable[[np.ndarray], pd.Index]
    """The times at any positions, which may lie before the first or after the last."""


class _NumericTimes(NamedTuple):
    """Some times as numbers, and the way back from any numbers to times."""

    numbers: np.ndarray
    times_at: Callable[[np.ndarray], pd.Index]


def find_grid(times: pd.Index, frequency: Any = None) -> Grid | None:
    """The grid of some increasing times; None if they are irregular, or too few to tell.

    `frequency` is a pandas offset that they are known to have had, or None.
    """
    if isinstance(times, pd.DatetimeIndex):
        if (days := _local_days(times, frequency)) is not None:
            wall = find_grid(days, times.freq or frequency)
            return wall and Grid(wall.positions, lambda at: _in_zone(wall.times_at(at), times.tz))
        for offset in filter(None, (times.freq, frequency)):
            if grid := _of_offset(times, offset):
                return grid
        if grid := _evenly_spaced(_months(times, tolerance=0)):
            return grid
        if inferred := _inferred_offset(times):
            return _of_offset(times, inferred)
    grid = next(filter(None, map(_evenly_spaced, _numeric_forms(times))), None)
    if grid is None and isinstance(times, pd.PeriodIndex):  # its unit is the step
        return _with_step(_periods(times), times.freq.n)
    return grid


def _local_days(times: pd.DatetimeIndex, frequency: Any) -> pd.DatetimeIndex | None:
    """The wall clock, if the times have a zone and one time of day, wherever that time exists."""
    offset = times.freq or frequency
    within_a_day = isinstance(offset, pd.offsets.Tick) and not isinstance(offset, pd.offsets.Day)
    if times.tz is None or within_a_day:
        return None
    wall = times.tz_localize(None)
    days = wall.normalize() + (wall - wall.normalize()).min()
    return days if np.all((days == wall) | (_in_zone(days, times.tz) == times)) else None


def _inferred_offset(times: pd.DatetimeIndex) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of a change in the type that it returns
        return pd.tseries.frequencies.to_offset(pd.infer_freq(times)) if len(times) > 2 else None


def _of_offset(times: pd.DatetimeIndex, offset: Any) -> Grid | None:
    def times_at(positions: np.ndarray) -> pd.Index:
        low, high = min(positions.min(initial=0), 0), max(positions.max(initial=0), 0)
        start = pd.date_range(end=times[0], periods=1 - low, freq=offset)[0] if low else times[0]
        return pd.date_range(start, periods=high - low + 1, freq=offset)[positions - low]

    if times.freq == offset:
        return Grid(np.arange(len(times)), times_at)
    if (times[-1] - times[0]) / (times[0] + offset - times[0]) > _LONGEST:
        return None
    positions = pd.date_range(times[0], times[-1], freq=offset).get_indexer(times)
    return Grid(positions, times_at) if positions.min() >= 0 else None


def _numeric_forms(times: pd.Index) -> Iterator[_NumericTimes | None]:
    """The ways to count these times, the most particular first."""
    if isinstance(times, pd.PeriodIndex):
        yield _periods(times)
    elif isinstance(times, pd.DatetimeIndex):
        if times.tz is None and len(np.unique(times - times.normalize())) == 1:
            yield _business_days(times)
            yield _elapsed(times)
        yield _months(times, tolerance=4)  # such as each month's last business day
        yield _elapsed(times)
    elif isinstance(times, xr.CFTimeIndex):
        yield from _in_own_calendar(times)
    elif isinstance(times, pd.TimedeltaIndex):
        yield _elapsed(times)
    else:
        whole, numbers = times.dtype.kind != "f", times.to_numpy(float)
        yield _NumericTimes(numbers, lambda x: pd.Index(x.round().astype(int) if whole else x))


def _periods(times: pd.PeriodIndex) -> _NumericTimes:
    def times_at(numbers: np.ndarray) -> pd.Index:
        return pd.PeriodIndex.from_ordinals(numbers.round().astype(int), freq=times.freq)

    return _NumericTimes(np.array([period.ordinal for period in times]), times_at)


def _months(times: pd.DatetimeIndex, tolerance: int) -> _NumericTimes | None:
    """None unless all are within `tolerance` days of one day of the month, or of its end."""
    wall = times.tz_localize(None)
    day = 31 if wall.is_month_end.all() else int(wall.day.max())
    if np.any(np.minimum(day, wall.days_in_month) - wall.day > tolerance):
        return None

    def times_at(numbers: np.ndarray) -> pd.Index:
        offsets = (pd.DateOffset(months=round(x), day=day) for x in numbers)
        return _in_zone(pd.DatetimeIndex([wall[0] + offset for offset in offsets]), times.tz)

    months = np.asarray(12 * wall.year + wall.month)
    return _NumericTimes(months - months[0], times_at)


def _business_days(times: pd.DatetimeIndex) -> _NumericTimes | None:
    """None unless they are daily, and none is on a weekend."""
    days = times.to_numpy().astype("datetime64[D]")
    if not np.is_busday(days).all() or np.timedelta64(1, "D") not in np.diff(days):
        return None

    def times_at(numbers: np.ndarray) -> pd.Index:
        later = np.busday_offset(days[0], numbers.round().astype(int)) - days[0]
        return times[0] + pd.to_timedelta(later)

    return _NumericTimes(np.busday_count(days[0], days), times_at)


def _in_own_calendar(times: xr.CFTimeIndex) -> Iterator[_NumericTimes]:
    """Months and seconds, in a climate model's calendar such as one with no leap day."""
    first, months = times[0], 12 * times.year + times.month - 1

    def months_at(numbers: np.ndarray) -> pd.Index:
        dates = (divmod(round(x), 12) for x in numbers)
        starts = (first.replace(year=year, month=month + 1, day=1) for year, month in dates)
        return xr.CFTimeIndex([x.replace(day=min(times.day.max(), x.daysinmonth)) for x in starts])

    def seconds_at(seconds: np.ndarray) -> pd.Index:
        return xr.CFTimeIndex([first + timedelta(seconds=x) for x in seconds])

    if np.ptp(times.day) <= 4:
        yield _NumericTimes(months, months_at)
    yield _NumericTimes(np.array([(time - first).total_seconds() for time in times]), seconds_at)


def _elapsed(times: pd.Index) -> _NumericTimes:
    """Seconds since the first time."""

    def times_at(seconds: np.ndarray) -> pd.Index:
        return times[0] + pd.to_timedelta(seconds, "s").round("us")

    return _NumericTimes((times - times[0]).total_seconds().to_numpy(), times_at)


def _in_zone(wall: pd.Index, zone: Any) -> pd.Index:
    if zone is None:
        return wall
    return wall.tz_localize(zone, np.ones(len(wall), bool), nonexistent="shift_forward")


def _evenly_spaced(numeric: _NumericTimes | None) -> Grid | None:
    if numeric is None or len(numeric.numbers) < 2:
        return None
    intervals = np.diff(numeric.numbers)
    if (shortest := intervals.min()) <= 0:
        return None
    single = intervals[intervals <= (1 + 2 * _JITTER) * shortest]
    return (
        _with_step(numeric, np.median(single)) if len(single) >= _COMMON * len(intervals) else None
    )


def _with_step(numeric: _NumericTimes, step: float) -> Grid | None:
    steps = np.diff(numeric.numbers) / step
    if np.any(np.abs(steps - steps.round()) > _JITTER) or steps.sum() > _LONGEST:
        return None
    positions = np.r_[0, steps.round().cumsum()].astype(int)

    def times_at(others: np.ndarray) -> pd.Index:
        after = numeric.numbers[-1] + step * (others - positions[-1])  # so that no jitter adds up
        return numeric.times_at(np.where(others > 0, after, numeric.numbers[0] + step * others))

    return Grid(positions, times_at)
