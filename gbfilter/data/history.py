"""What a stream remembers of its data's labels, so that later rows can be checked against them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from gbfilter.data.columns import Names, axes_of, is_numbering, names_of, order_like, taken
from gbfilter.data.dates import readings
from gbfilter.data.labels import Labelled, column_names
from gbfilter.data.tables import as_pandas
from gbfilter.errors import DataError, warn

# Enough rows to tell days from business days, and a grid's step from a gap.
_REMEMBERED = 32


class History(NamedTuple):
    """The labels of a stream's data so far."""

    times: pd.Index | None = None
    """Those of the latest rows that had any. Text and digits stay as written: how they are read
    may depend on the rows that follow."""
    frequency: Any = None
    """The pandas offset that the data declared, if any."""
    is_current: bool = True
    """Whether the last of `times` is that of the last step."""
    model_knows_time: bool = False
    """Whether the model was found to take the times, or the intervals between them, as data."""
    columns: Mapping[str, Names] | None = None
    """The column names of each argument that had some, in the stream or in a fit before it."""
    observed: tuple[str, ...] = ()
    """The arguments to whose rows the others were found to be safely cut. It is not saved."""

    @classmethod
    def ending_at(cls, last: pd.Timestamp | float | None) -> "History":
        """That of a state in format 1, which held the last time alone."""
        return cls(None if last is None else pd.Index([last], name="time"))

    def extended(self, index: pd.Index, labelled: Sequence[Labelled]) -> "History":
        """The history after steps with this index, from these arguments."""
        history = self._replace(columns=self.columns_with(labelled))
        if not readings(index := index[-_REMEMBERED:]):
            return history._replace(is_current=False)
        declared = index.freq if isinstance(index, pd.DatetimeIndex) else None
        times = self.followed_by(index) if self.is_current else _comparable(index)
        return history._replace(
            times=times[-_REMEMBERED:], frequency=self.frequency or declared, is_current=True
        )

    def followed_by(self, index: pd.Index) -> pd.Index:
        """The remembered times and then an index of later ones, all of one kind."""
        new, old = _comparable(index), self.times
        if old is None:
            return new
        alike = (_is_text(old) and _is_text(new)) or (_is_numeric(old) and _is_numeric(new))
        if alike and readings(both := old.append(new).rename(new.name)):
            return both
        old, new = _of_one_kind(readings(old)[0], readings(new)[0])
        return old.append(new).rename(new.name)

    def columns_with(self, labelled: Sequence[Labelled]) -> dict[str, Names]:
        """The column names of each argument, after a call with these."""
        before, now = dict(self.columns or {}), column_names(labelled)
        return before | {k: x for k, x in now.items() if k not in before or not is_numbering(x)}

    def after_fit(self, fitted: Mapping[str, Names]) -> "History":
        """The history, with the columns that the parameters were fitted to."""
        columns = self.columns or {}
        for before, names in product(columns.values(), fitted.values()):
            matched = before in fitted.values() or names in columns.values()
            if {*before} == {*names} and not matched:
                raise DataError(
                    f"The state has the columns {list(before)}, and `params` were fitted to "
                    f"{list(names)}. Fit them with the columns in the state's order."
                )
        return self._replace(columns={**fitted, **columns}) if fitted else self

    def in_earlier_order(self, name: str, value: Any, axis: int = 1) -> Any:
        """An argument with its columns in the order that they had before, if it has the same.

        It may have been another argument then, as when it is now passed by keyword.
        """
        table = value if isinstance(value, pd.DataFrame) else as_pandas(value)
        axes, columns = axes_of(table), self.columns or {}
        if len(axes) <= axis or (labels := axes[axis]) is None:
            return value
        now = names_of(labels)
        for before in (columns.get(name, ()), *columns.values()):
            has_more = {*before} < {*now} and not is_numbering(before)
            if before and ({*before} == {*now} or has_more):
                order = order_like(now, before)
                return value if order is None else taken(table, axis, order)
        return value

    def check_columns(self, labelled: Sequence[Labelled]) -> None:
        """Warn if an argument's columns have other names than before."""
        if not self.columns:
            return
        given = column_names(labelled)
        gone = [x for k, x in self.columns.items() if k not in given and x not in given.values()]
        for name, now in given.items():
            moved = (x for x in gone if len(x) == len(now) and now not in self.columns.values())
            before = self.columns.get(name) or next(moved, now)
            named = not (is_numbering(now) or is_numbering(before))
            if named and len(now) == len(before) and now != before:
                warn(
                    f"The columns of {name} are {list(now)}, and were {list(before)}. They were "
                    "taken by position. If that is right, rename them; if not, select the same "
                    "ones."
                )

    def to_json(self) -> dict[str, Any]:
        """The form that a checkpoint stores."""
        frequency = None
        with suppress(ValueError, AttributeError):  # a calendar of holidays has no name
            if pd.tseries.frequencies.to_offset(self.frequency.freqstr) == self.frequency:
                frequency = self.frequency.freqstr
        times = None if self.times is None else _index_to_json(self.times)
        saved = {name: x for name, x in self._asdict().items() if name != "observed"}
        return saved | {"times": times, "frequency": frequency}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "History":
        """The inverse of `to_json`."""
        times, frequency = stored["times"], stored["frequency"]
        return cls(
            times and _index_from_json(**times),
            frequency and pd.tseries.frequencies.to_offset(frequency),
            stored["is_current"],
            stored["model_knows_time"],
            {name: tuple(columns) for name, columns in (stored["columns"] or {}).items()},
        )


def _is_text(index: pd.Index) -> bool:
    return index.inferred_type == "string"


def _is_numeric(index: pd.Index) -> bool:
    return index.dtype.kind in "iuf"


def _comparable(index: pd.Index) -> pd.Index:
    return index if _is_text(index) or _is_numeric(index) else readings(index)[0]


def _of_one_kind(old: pd.Index, new: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Two indexes of times in types that can be joined. Format 1 kept no periods or durations."""
    if isinstance(old, pd.DatetimeIndex) and isinstance(new, pd.PeriodIndex) and old.tz is None:
        return old.to_period(new.freq), new
    if isinstance(old, pd.PeriodIndex) and old.dtype != new.dtype:
        old = old.to_timestamp()
        new = new.to_timestamp() if isinstance(new, pd.PeriodIndex) else new
    if isinstance(new, pd.TimedeltaIndex) and old.dtype.kind == "f":
        old = pd.to_timedelta(old, "s")
    if getattr(old, "tz", None) and getattr(new, "tz", None):
        old = old.tz_convert(new.tz)
    numbers = _is_numeric(old) and _is_numeric(new)
    alike = type(old) is type(new) and getattr(old, "tz", None) == getattr(new, "tz", None)
    if not (numbers or alike):
        raise DataError(
            f"The new data starts at {new[0]}, and the state ends at {old[-1]}. Give every piece "
            "the same kind of time index, and the same time zone or none."
        )
    return old, new


def _index_to_json(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "periods", "values": [x.ordinal for x in index], "unit": index.freqstr}
    if isinstance(index, xr.CFTimeIndex):
        values = [x.isoformat() for x in index]
        return {"kind": "calendar", "values": values, "unit": index.calendar}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zoned = getattr(index, "tz", None) is not None
        kind = "dates" if isinstance(index, pd.DatetimeIndex) else "durations"
        values = [x.isoformat() for x in (index.tz_convert("UTC") if zoned else index)]
        return {"kind": kind, "values": values, "unit": None}
    kind = "text" if _is_text(index) else "numbers"
    return {"kind": kind, "values": index.tolist(), "unit": None}


def _index_from_json(kind: str, values: list[Any], unit: str | None) -> pd.Index:
    match kind:
        case "periods":
            return pd.PeriodIndex.from_ordinals(values, freq=unit)
        case "dates":
            return pd.to_datetime(values, format="ISO8601")
        case "calendar":
            parse = partial(xr.date_range, periods=1, calendar=str(unit), use_cftime=True)
            return xr.CFTimeIndex([parse(x)[0] for x in values])
        case "durations":
            return pd.to_timedelta(values)
    return pd.Index(values, name="time")
