"""Read an index as times, however they were written."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr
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

    Each is an index of dates, periods, durations or numbers, or xarray's `CFTimeIndex`.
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
    if type(index[0]).__module__.startswith("cftime"):
        return [xr.CFTimeIndex(list(index), name=index.name)]
    if index.dtype.kind == "m" or index.inferred_type == "timedelta":
        return [pd.to_timedelta(list(index)).rename(index.name)]
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "datetime64"):
        return [_as_dates(pd.Index(list(index), name=index.name), None)]
    return _of_text(index) if index.inferred_type == "string" else []


def time_words(name: object) -> set[str]:
    """The `TIME_WORDS` in the name of an index or a column."""
    return TIME_WORDS.intersection(re.findall("[a-z]+", str(name).lower()))


def _of_numbers(index: pd.Index) -> list[pd.Index]:
    name, words = str(index.name).lower(), time_words(index.name)
    if dates := _of_packed_digits(index, set() if name == "step" else words):
        return dates
    rises = words and index.is_monotonic_increasing and index.is_unique
    return [index] if name in TIME_NAMES or rises else []


def _of_packed_digits(index: pd.Index, words: set[str]) -> list[pd.Index]:
    """Dates such as 20240131. With no time `words` in the name, only that form counts."""
    if not len(index) or index.hasnans or not 1e5 < index.min() <= index.max() < 1e14:
        return []
    numbers = index.to_numpy(np.int64)
    low, high = str(numbers.min()), str(numbers.max())
    earliest = "1900" if len(low) == 10 else "1800"  # Unix time reaches 18... in 2027
    fits = len(low) == len(high) and earliest <= low <= high < "2200" and np.all(numbers == index)
    if fits and (words or len(low) == 8) and (len(low) != 6 or _are_months(numbers, words)):
        with suppress(ValueError, KeyError):
            digits = pd.Index(numbers.astype(str), name=index.name)
            return [pd.to_datetime(digits, format=_PACKED[len(low)])]
    return []


def _are_months(numbers: np.ndarray, words: set[str]) -> bool:
    """Whether nothing suggests that the two digits after the year count another unit."""
    if "month" in words:
        return True
    like_quarters = np.ptp(numbers // 100) > 0 and np.max(numbers % 100) <= 4
    return words.issubset(TIME_NAMES) and not like_quarters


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
            dates = _across_centuries(dates) if "%y" in form else dates
            if not any(dates.equals(other) for other in found):
                found.append(dates)
    return found


def _across_centuries(dates: pd.Index) -> pd.Index:
    """pandas takes 68 for 2068 and 69 for 1969. Move the dates before such a fall back."""
    falls = np.flatnonzero(np.diff(dates.year) < -50)
    if len(falls) != 1:
        return dates
    return (dates[: falls[0] + 1] - pd.DateOffset(years=100)).append(dates[falls[0] + 1 :])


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
