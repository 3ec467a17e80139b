"""Label the steps of a run with the index of its data."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gbfilter.data.cycles import never_seen
from gbfilter.data.dates import readings
from gbfilter.data.grids import Grid, find_grid
from gbfilter.data.labels import Labelled, ordered_times, stray_columns
from gbfilter.errors import warn


class Steps(NamedTuple):
    """The steps that a result shows."""

    time: pd.Index
    shown: np.ndarray | None = None
    """Their numbers, unless they are all. A step that stands for an absent row is not shown."""


def label_steps(
    labelled: Sequence[Labelled], observed: Mapping[str, np.ndarray], length: int, first: int = 0
) -> Steps:
    """The data's index, cut or continued to `length` steps; or else their numbers from `first`."""
    whole = [given for given in labelled if len(given.values) == length]
    if len(labelled) > 1:  # a lagged copy of the observations has other times than theirs
        data = [
            given
            for given in labelled
            if any(_holds_first_rows(x, given) for x in observed.values())
        ]
        whole = [x for x in whole if not any(_is_lagged(own, x) for own in data)]
        labelled = [*data, *(x for x in labelled if not any(x is own for own in data))]
        whole.sort(key=lambda given: not any(given is own for own in data))
    if whole:
        _check_alignment(whole[0], labelled, length)
        _check_stray_columns(whole, observed)
        return Steps(whole[0].index, whole[0].positions)
    for given in labelled:
        for values in observed.values():
            if (start := _offset(given, values)) is None:
                continue
            if steps := _continued(given, start, length) or _unlabelled(given, start, length):
                return steps
    return Steps(pd.RangeIndex(first, first + length))


def _holds_first_rows(data: np.ndarray, given: Labelled) -> bool:
    """Whether an argument holds a site's first observations."""
    return np.array_equal(given.values.ravel(), data[: len(given.values)].ravel(), equal_nan=True)


def _check_alignment(main: Labelled, labelled: Sequence[Labelled], length: int) -> None:
    for other in labelled:
        is_shorter_series = len(other.values) < length and readings(other.index)
        comparable = len(other.values) == length or (is_shorter_series and readings(main.index))
        if other is main or not comparable:
            continue
        if not (other.index.equals(main.index[: len(other.index)]) or _is_lagged(main, other)):
            warn(
                f"The indexes of {main.name} and {other.name} differ. Rows were paired by "
                "position; if that is wrong, align them first with `reindex`."
            )


def _is_lagged(main: Labelled, other: Labelled) -> bool:
    """Whether two arguments are overlapping parts of one series, which start at different times."""
    unique = main.index.is_unique and other.index.is_unique
    if not unique or main.index[:1].equals(other.index[:1]):
        return False
    rows = main.index.get_indexer(other.index)
    shared = np.flatnonzero(rows >= 0)
    return bool(len(shared)) and np.array_equal(
        main.values[rows[shared]], other.values[shared], equal_nan=True
    )


def _check_stray_columns(whole: Sequence[Labelled], observed: Mapping[str, np.ndarray]) -> None:
    for given in whole:
        for name, values in stray_columns(given).items():
            for site, data in observed.items():
                entries = data.reshape(len(data), -1).T
                if len(entries) > 1 and any(np.array_equal(values, x, True) for x in entries):
                    warn(
                        f"Site {site!r} observes the column {name!r} of {given.name}. If that "
                        f"holds the times or the row numbers, use `set_index({name!r})`."
                    )


def _offset(given: Labelled, data: np.ndarray) -> int | None:
    """The row of `given` at the first step, if `data` is a part of it that reaches an end."""
    rows = len(given.values)
    lead, tail, own_lead, own_tail = (
        int(np.argmax(~np.isnan(x[::way]).reshape(len(x), -1).all(1)))
        for x in (data, given.values)
        for way in (1, -1)
    )
    for start in (rows - own_tail - len(data) + tail, own_lead - lead):
        low, high = max(start, 0), min(start + len(data), rows)
        part = data[low - start : high - start]
        if np.array_equal(given.values[low:high].ravel(), part.ravel(), equal_nan=True):
            return start
    return None


def _continued(given: Labelled, start: int, length: int) -> Steps | None:
    """`length` steps from row `start`. None if they pass an end of an index that is irregular."""
    positions = np.arange(len(given.index)) if given.positions is None else given.positions
    inside = (start <= positions) & (positions < start + length)
    before, after = np.arange(start, 0), np.arange(positions[-1] + 1, start + length)
    shown = None if given.positions is None else np.r_[before, positions[inside], after] - start
    if not (len(before) or len(after)):
        return Steps(given.index[inside], shown)
    candidates = ordered_times(given.name, given.index)
    if not candidates and given.index.dtype.kind in "iuf" and given.index.is_monotonic_increasing:
        candidates = [given.index]
    grids = [
        (times, grid) for times in candidates if times.is_unique and (grid := find_grid(times))
    ]
    if len(grids) > 1:  # prefer the date format that leaves no absent times
        grids = [x for x in grids if np.array_equal(x[1].positions, positions - positions[0])]
    if len(grids) > 1:
        warn(
            f"The dates of {given.name}, such as {given.index[0]!r}, may have the day or the month "
            "first, so the steps beyond them are numbered. Convert them with "
            "`pd.to_datetime(..., dayfirst=True)`, or with `dayfirst=False`."
        )
    if len(grids) != 1:
        return None
    times, grid = grids[0]
    if not np.array_equal(grid.positions, positions - positions[0]):  # the model was told the times
        return None
    parts = [grid.times_at(before), times[inside], grid.times_at(after - positions[0])]
    _warn_of_closed_times(given.name, times, grid, parts[-1])
    first, *rest = (_without_frequency(part) for part in parts if len(part))
    return Steps(first.append(rest).rename(times.name), shown)


def _warn_of_closed_times(name: str, times: pd.Index, grid: Grid, ahead: pd.Index) -> None:
    """Warn if a forecast has steps at which the series seems to be closed, as on Sundays."""
    absent = np.setdiff1d(np.arange(grid.positions[-1]), grid.positions)
    if len(absent) and len(ahead) and (place := never_seen(times, grid.times_at(absent), ahead)):
        warn(
            f"The time index of {name} always skips {place}. That was read as a gap each time, so "
            f"the forecast has such steps too. If that is right, add the absent rows with "
            "`asfreq`. If there are no such steps, give `asfreq` a calendar without them, such as "
            '`pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat")`, or use '
            "`reset_index(drop=True)`."
        )


def _without_frequency(part: pd.Index) -> pd.Index:
    """pandas may warn when it joins indexes that have a `freq`."""
    if isinstance(part, pd.DatetimeIndex | pd.TimedeltaIndex):
        return type(part)(part, freq=None)
    return part


def _unlabelled(given: Labelled, start: int, length: int) -> Steps | None:
    """Numbered steps, if some stand for absent rows that must still be hidden."""
    if given.positions is None:
        return None
    absent = np.setdiff1d(np.arange(len(given.values)), given.positions) - start
    shown = np.setdiff1d(np.arange(length), absent)
    return Steps(pd.Index(shown), shown)
