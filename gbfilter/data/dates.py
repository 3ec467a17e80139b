"""Read an index as times, however they were written."""

import re
import warnings
from contextlib import suppress

import pandas as pd
from pandas.tseries.api import guess_datetime_format

TIME_NAMES = ("t", "time", "timestamp", "step", "date", "year")
"""An index of plain numbers holds times if it has one of these names."""

TIME_WORDS = {*TIME_NAMES, "quarter", "month", "week", "day", "hour", "minute", "second"}
"""Numbers that only rise are times too if their name has one of these, as "water_year" does."""

# The formats that pandas does not guess: those with a two-digit year, or with no day.
_SHORT_YEARS = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%b-%y", "%b %y")
_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%Y %b", "%Y-%b", "%m/%Y", "%m-%Y", "%m.%Y", "%YM%m")
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_QUARTER = re.compile(r"(\d{4})\W?(Q[1-4])|(Q[1-4])\W?(\d{4})")
_WEEK = re.compile(r"\d{4}-?W\d\d")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def readings(index: pd.Index) -> list[pd.Index]:
    """Every way to read an index as times: none for labels, and two for text like "01/02/2024".

    Each is a `DatetimeIndex`, a `PeriodIndex`, a `TimedeltaIndex` or an index of numbers.
    """
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return [index]
    if isinstance(index, pd.MultiIndex):
        return _of_levels(index)
    if isinstance(index, pd.CategoricalIndex):
        return readings(index.astype(index.categories.dtype))
    if index.dtype.kind in "iuf":
        return _of_numbers(index)
    if not len(index):
        return []
    if index.dtype.kind == "m" or index.inferred_type == "timedelta":
        return [pd.to_timedelta(list(index)).rename(index.name)]
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "datetime64"):
        return [_as_dates(pd.Index(list(index), name=index.name), None)]
    return _of_text(index) if index.inferred_type == "string" else []


def _of_numbers(index: pd.Index) -> list[pd.Index]:
    name = str(index.name).lower()
    hinted = not TIME_WORDS.isdisjoint(re.findall("[a-z]+", name))
    if dates := _of_packed_digits(index, hinted and name != "step"):
        return dates
    rises = hinted and index.is_monotonic_increasing and index.is_unique
    return [index] if name in TIME_NAMES or rises else []


def _of_packed_digits(index: pd.Index, hinted: bool) -> list[pd.Index]:
    """Dates such as 20240131. With no hint from the name, only that form counts."""
    if index.dtype.kind == "f" or not len(index) or index.hasnans:
        return []
    low, high = str(index.min()), str(index.max())
    if len(low) == len(high) and (hinted or len(low) == 8) and "1800" <= low <= high < "2200":
        with suppress(ValueError, KeyError):
            return [pd.to_datetime(index.astype(str), format=_PACKED[len(low)])]
    return []


def _of_levels(index: pd.MultiIndex) -> list[pd.Index]:
    """The times that the levels spell out together, or those of the only level that varies."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    parts = {str(level.name).lower(): level for level in levels}
    others = [level for name, level in parts.items() if name not in (*_CALENDAR, "quarter")]
    if {"year"} < parts.keys() and all(level.nunique() == 1 for level in others):
        with suppress(ValueError, TypeError, KeyError):
            return [_from_calendar(parts)]
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) > 1:
        return []
    return next(filter(None, map(readings, varying or levels)), [])


def _from_calendar(parts: dict[str, pd.Index]) -> pd.Index:
    fields = {name: parts[name] for name in _CALENDAR if name in parts}
    if "month" not in fields:
        fields["month"] = 3 * parts["quarter"] - 2
    return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"day": 1} | fields)))


def _of_text(index: pd.Index) -> list[pd.Index]:
    first = str(index[0]).strip()
    if not any(map(str.isdigit, first)):
        return []
    with suppress(ValueError):
        if _QUARTER.fullmatch(first):
            return [pd.PeriodIndex(index.str.replace(_QUARTER, r"\1\2\4\3", regex=True), freq="Q")]
        if _WEEK.fullmatch(first):
            return [_as_dates(index.str.strip().str.replace("-", "") + "1", "%GW%V%u")]
    found: list[pd.Index] = []
    for form in _formats(first, named=str(index.name).lower() in TIME_NAMES):
        with suppress(ValueError, OverflowError):
            dates = _as_dates(index.str.strip(), form)
            if not any(dates.equals(other) for other in found):
                found.append(dates)
    return found


def _formats(text: str, named: bool) -> list[str]:
    """The formats that a date may be in. Bare digits are a date only in an index `named` so."""
    if re.match(r"\d{4}-\d\d(-\d\d|$)", text) or (named and text.isdigit()):
        return ["ISO8601"]
    if text.isdigit():
        return ["%Y%m%d"] if len(text) == 8 else []
    with warnings.catch_warnings(action="ignore"):  # pandas warns when the order is not as asked
        day_first = (False,) if re.match(r"\d{4}", text) else (False, True)
        guesses = [guess_datetime_format(text, dayfirst=first) for first in day_first]
    if whole := [form for form in guesses if form and "%Y" in form and re.search("%[mbB]", form)]:
        return whole
    clock = ("", " %H:%M", " %H:%M:%S")[min(text.count(":"), 2)]
    return [form + clock for form in _SHORT_YEARS] + list(_MONTHS)


def _as_dates(index: pd.Index, form: str | None) -> pd.Index:
    try:
        return pd.to_datetime(index, format=form)
    except ValueError:  # the offset from UTC may change with the clocks
        return pd.to_datetime(index, format=form, utc=True)
