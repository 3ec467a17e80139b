"""Pair the rows of a call's tables by their labels.

The observations set the steps. Any other table gives its rows for those steps, in their order.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from gbfilter.data.arguments import Arguments, with_entries
from gbfilter.data.columns import is_numbering, names_of, order_by_columns, order_like
from gbfilter.data.dates import readings
from gbfilter.data.grids import find_grid
from gbfilter.data.history import History
from gbfilter.data.labels import Labelled
from gbfilter.errors import DataError, warn


class Rows(NamedTuple):
    """The rows that one argument gives to the steps."""

    numbers: np.ndarray
    """Its row for each step, or -1 for a row of NaN."""
    index: pd.Index
    """The label of each step."""
    shown: np.ndarray | None = None
    """If the steps are known to be evenly spaced, those that a result shows."""


Pairing = Mapping[str, Rows]
"""The rows of each argument, by its name."""


def with_rows(arguments: Arguments, pairing: Pairing) -> Arguments:
    """The arguments with these rows."""
    for name, rows in pairing.items():
        arguments = with_entries(arguments, name, 0, rows.numbers, rows.index)
    labelled = tuple(
        x._replace(index=x.index[shown], positions=shown)
        if x.name in pairing and (shown := pairing[x.name].shown) is not None
        else x
        for x in arguments.labelled
    )
    return arguments._replace(labelled=labelled)


def by_position(pairing: Pairing) -> bool:
    """Whether each argument gives its first rows, as they come."""
    return all(np.array_equal(x.numbers, np.arange(len(x.numbers))) for x in pairing.values())


def with_columns_alike(arguments: Arguments) -> Arguments:
    """The arguments, in which tables that have the same columns have the first one's order."""
    first: dict[frozenset[str], tuple[str, ...]] = {}
    for given in arguments.labelled if len(arguments.labelled) > 1 else ():
        if given.columns is not None:
            now = names_of(given.columns)
            order = order_like(now, first.setdefault(frozenset(now), now))
            if order is not None and not arguments.not_numeric:
                arguments = with_entries(arguments, given.name, 1, order)
    return arguments


def orders_by_columns(arguments: Arguments) -> dict[str, np.ndarray | None]:
    """Each argument whose rows name some columns, with the order that agrees if it has another."""
    found = {}
    for given in arguments.labelled:
        index, numbered = given.index, given.index.dtype.kind in "iu" and given.columns is None
        named = index.inferred_type == "string" or (numbered and not is_numbering(index))
        if named and (tables := arguments.column_names) and not readings(index):
            order = order_by_columns(index, tables, given.name)
            if order is not None or names_of(index) in tables:
                found[given.name] = order
    return found


def unpaired(arguments: Arguments, ahead: int) -> list[Labelled]:
    """The tables that seem to run over the same steps, unless their rows are paired already.

    In a forecast, one that goes on for exactly the steps `ahead` is paired too.
    """
    found: set[str] = set()
    paired = True
    for one, other in combinations(sorted(arguments.labelled, key=lambda x: len(x.index)), 2):
        if same_labels(one.index, other.index) or not _related(one, other) or is_lagged(one, other):
            continue
        for table in (one, other):
            found |= {x.name for x in arguments.labelled if same_labels(x.index, table.index)}
        if paired := paired and len(other.index) == len(one.index) + ahead and ahead > 0:
            pairing = next(pairings([one], [other], arguments.history, ahead), {})
            paired = other.name in pairing and by_position(pairing)
    return [] if paired else [x for x in arguments.labelled if x.name in found]


def _related(one: Labelled, other: Labelled) -> bool:
    if len(one.index) == len(other.index) or (readings(one.index) and readings(other.index)):
        return True
    return not is_numbering(one.index) and bool((locate(one.index, other.index) >= 0).all())


def pairings(
    observed: Sequence[Labelled], others: Sequence[Labelled], history: History, ahead: int
) -> Iterator[Pairing]:
    """The ways to pair some tables with the observations, the best first.

    One that lacks a label of theirs is left out. If the observations skip some times that all the
    rest have, the first way has a step for each of those too.
    """
    steps = _union([x.index for x in observed])
    if steps is None or (is_numbering(steps) and not readings(steps)):
        return
    own = {x.name: locate(steps, x.index) for x in (*observed, *others)}
    pairing = {x.name: Rows(own[x.name], steps) for x in observed}
    covering = [x for x in others if (own[x.name] >= 0).all()]
    if (grid := every_step(steps, history, ahead)) is not None and covering:
        times, positions = grid
        past, rows = len(times) - ahead, {x.name: locate(times, x.index) for x in covering}
        if past > len(steps) and all((x >= 0).all() for x in rows.values()):
            shown, spread = np.r_[positions, past : len(times)], locate(np.arange(past), positions)
            yield {name: Rows(x, times, shown) for name, x in rows.items()} | {
                name: Rows(np.where(spread < 0, -1, x.numbers[spread]), times[:past], positions)
                for name, x in pairing.items()
            }
    for given in covering:
        pairing[given.name] = _with_rows_ahead(Rows(own[given.name], steps), given, grid, ahead)
    yield pairing


def _with_rows_ahead(
    past: Rows, given: Labelled, grid: tuple[pd.Index, np.ndarray] | None, ahead: int
) -> Rows:
    """Add a table's rows for the steps to forecast, if it has them."""
    if not ahead:
        return past
    if grid is not None and ((future := locate(grid[0][-ahead:], given.index)) >= 0).all():
        numbers = np.r_[past.numbers, future]
        times, positions = grid
        return Rows(numbers, times[np.r_[positions, -ahead:0]], np.arange(len(numbers)))
    # The table keeps a calendar of its own, as one of trading days does.
    numbers = past.numbers[0] + np.arange(len(past.numbers) + ahead)
    if numbers[-1] < len(given.index) and np.array_equal(numbers[:-ahead], past.numbers):
        return Rows(numbers, given.index[numbers])
    return past


def _union(indexes: Sequence[pd.Index]) -> pd.Index | None:
    """The labels that any of some indexes has; None if they cannot be put in one order."""
    first = indexes[0]
    if not (len(first) and all(index.is_unique for index in indexes)):
        return None
    if all((locate(index, first) >= 0).all() for index in indexes[1:]):
        return first
    times = [found[0] for index in indexes if len(found := readings(index)) == 1]
    if len(times) < len(indexes) or len({x.dtype.kind for x in times}) > 1:
        return None
    with suppress(TypeError):
        return reduce(pd.Index.union, times).sort_values().rename(first.name)
    return None


def every_step(index: pd.Index, history: History, ahead: int) -> tuple[pd.Index, np.ndarray] | None:
    """The time of each step, absent ones and those `ahead` too, and where the index is among them.

    In a stream the steps start after its last. None unless the times lie on one regular grid.
    """
    if not readings(index):
        return None
    continues = history.times is not None and history.is_current
    grids = [
        grid
        for times in readings(history.followed_by(index) if continues else index)
        if times.is_monotonic_increasing and times.is_unique
        if (grid := find_grid(times, history.frequency))
    ]
    if len(grids) > 1:  # text that can be read as evenly spaced surely is
        grids = [grid for grid in grids if grid.positions[-1] < len(grid.positions)]
    if len(grids) != 1:
        return None
    positions = grids[0].positions
    start = positions[-len(index) - 1] + 1 if continues else positions[0]
    times = grids[0].times_at(np.arange(start, positions[-1] + 1 + ahead))
    return times.rename(index.name), positions[-len(index) :] - start


def locate(labels: pd.Index | np.ndarray, index: pd.Index | np.ndarray) -> np.ndarray:
    """The place of each label in an index, or -1. Times match however each side spells them."""
    labels, index = (pd.Index(x) if isinstance(x, np.ndarray) else x for x in (labels, index))
    best = _indexer(labels, index)
    if (best < 0).any():
        found = [_indexer(one, other) for one in readings(labels) for other in readings(index)]
        best = max([best, *found], key=lambda places: np.sum(places >= 0))
    return best


def _indexer(labels: pd.Index, index: pd.Index) -> np.ndarray:
    if isinstance(labels, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None).to_period(labels.freq)
    elif isinstance(labels, pd.DatetimeIndex) and isinstance(index, pd.PeriodIndex):
        periods = labels.tz_localize(None).to_period(index.freq)
        labels = periods if periods.is_unique else labels
    if _of_one_kind(labels, index) and index.is_unique and labels.nlevels == index.nlevels:
        with suppress(TypeError, ValueError):
            return index.get_indexer(labels)
    return np.full(len(labels), -1)


def same_labels(one: pd.Index, other: pd.Index) -> bool:
    """Whether two indexes are equal as they are written."""
    return _of_one_kind(one, other) and one.equals(other)


def _of_one_kind(one: pd.Index, other: pd.Index) -> bool:
    """To compare them with timestamps, pandas would guess at text, and warn of `date` objects."""
    kinds = {one.inferred_type, other.inferred_type}
    return len(kinds) == 1 or "categorical" in kinds or kinds.isdisjoint({"string", "date"})


def is_lagged(main: Labelled, other: Labelled) -> bool:
    """Whether two arguments are overlapping parts of one series, which start at different times."""
    if not other.index.is_unique or same_labels(main.index[:1], other.index[:1]):
        return False
    rows = _indexer(other.index, main.index)
    shared = np.flatnonzero(rows >= 0)
    in_order = len(shared) and np.all(np.diff(rows[shared]) == 1) and np.all(np.diff(shared) == 1)
    return bool(in_order) and np.array_equal(
        main.values[rows[shared]], other.values[shared], equal_nan=True
    )


def warn_of_positions(main: Labelled, others: Sequence[Labelled], first_step: int) -> None:
    """Warn of each table whose rows are used as they come, though its labels are not `main`'s.

    A stream reads a longer table from the row of its `first_step`.
    """
    for other in others:
        count = min(len(main.index), len(other.index))
        rows = np.arange(count) + first_step * (len(other.index) > count)
        timed = readings(main.index) and readings(other.index)
        if (timed or len(main.index) == len(other.index)) and not (
            (not rows[:1].any() and same_labels(main.index[:count], other.index[:count]))
            or np.array_equal(locate(main.index[:count], other.index), rows)
        ):
            missing = _describe_missing(main, other)
            warn(
                f"The indexes of {main.name} and {other.name} differ. {missing}Rows "
                "were paired by position. If that is wrong, align them first with `reindex`; if "
                "it is right, as for a lag, pass `.to_numpy()`."
            )


def check_cover(main: Labelled, others: Sequence[Labelled]) -> None:
    """Raise if a table of another length lacks one of the observations' times."""
    for other in others:
        timed = readings(main.index) and readings(other.index)
        if (
            timed
            and len(main.index) != len(other.index)
            and (missing := _describe_missing(main, other))
        ):
            raise DataError(
                f"The indexes of {main.name} and {other.name} differ. {missing}Give it one row for "
                "each time of the observations, and in a forecast for the steps ahead too."
            )


def _describe_missing(main: Labelled, other: Labelled) -> str:
    if not other.index.is_unique:
        return f"The second repeats {other.index[other.index.duplicated()][0]}. "
    absent = main.index[locate(main.index, other.index) < 0]
    return f"The second has no row for {absent[0]}. " if len(absent) else ""
