"""Read an index as times, however they were written."""

import re
import warnings
from contextlib import suppress

import pandas as pd
from pandas.tseries.api import guess_datetime_format

TIME_NAMES = ("t", "time", "timestamp", "step", "date", "year")
"""An index of plain numbers holds times only if it has one of these names."""

# pandas guesses no format with a two-digit year.
_SHORT_YEARS = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%b-%y")
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")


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
        return [index] if str(index.name).lower() in TIME_NAMES else []
    if not len(index):
        return []
    if index.dtype.kind == "m" or index.inferred_type == "timedelta":
        return [pd.to_timedelta(list(index)).rename(index.name)]
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime", "datetime64"):
        return [_as_dates(pd.Index(list(index), name=index.name), None)]
    return _of_text(index) if index.inferred_type == "string" else []


def _of_levels(index: pd.MultiIndex) -> list[pd.Index]:
    """The one level of times, if every other level holds a single label."""
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) > 1:
        return []
    return next(filter(None, map(readings, varying or levels)), [])


def _of_text(index: pd.Index) -> list[pd.Index]:
    first = str(index[0]).strip()
    if not any(map(str.isdigit, first)):
        return []
    if _QUARTER.fullmatch(first):
        with suppress(ValueError):
            return [pd.PeriodIndex(index, freq="Q")]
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
    return [form + clock for form in _SHORT_YEARS]


def _as_dates(index: pd.Index, form: str | None) -> pd.Index:
    try:
        return pd.to_datetime(index, format=form)
    except ValueError:  # the offset from UTC may change with the clocks
        return pd.to_datetime(index, format=form, utc=True)
