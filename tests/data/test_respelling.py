"""However the times are written, the rows are the same steps, or the user is told."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gbfilter as gb
from tests.support import KEY, series, walk

FILTER, Y = gb.Filter(walk), series(12)
PRESENT = ~np.isin(np.arange(12), [3, 4, 7])


def written(form, kind=str, name=None):
    return lambda dates: pd.Index(dates.strftime(form).astype(kind), name=name)


def with_quarter(base, name):
    return lambda dates: pd.Index(base * dates.year + dates.quarter, name=name)


def unix(dates):
    return pd.Index(dates.as_unit("s").astype(int), name="timestamp")


# For each frequency, where a series may start and the ways to write its times.
SPELLINGS = {
    "s": ("2030-05-05 06:28:10", [unix, written("%H%M%S", int, "time")]),
    "10min": (
        "2024-01-01 08:00",
        [unix, written("%H%M", int, "time"), written("%H.%M", float, "hour")],
    ),
    "h": ("2023-12-30", [unix, written("%Y%m%d%H", int, "date"), written("%j%H", int, "day_hour")]),
    "D": (
        "2023-12-10",
        [
            written("%Y%m%d", int),
            written("%Y%m%d", float, "date"),
            written("%y%m%d", int, "date"),
            written("%Y%j", int, "day"),
            written("%d.%m.%Y"),
        ],
    ),
    "W-MON": ("2022-09-01", [written("%G%V", int, "year_week"), written("%G.%V", float, "week")]),
    "MS": (
        "1967-01-01",
        [written("%b-%y"), written("%Y%m", float, "month"), written("%y%m", int, "month")],
    ),
    "QS": (
        "2010-01-01",
        [with_quarter(10, "quarter"), with_quarter(100, "quarter"), with_quarter(100, "date")],
    ),
    "YS": ("1985-01-01", [written("%Y", int, "year"), written("%Y", "Int64", "water_year")]),
}


def last_mean(y, cut):
    """With a `cut`, the rows from there on come in a second call."""
    result = FILTER.run(KEY, y.iloc[: cut or None])
    return (FILTER.resume(result.state, y.iloc[cut:]) if cut else result).mean["x"][-1]


def last_mean_by_hand(y):
    mean = variance = 0.0
    for reading in y:
        variance += 1
        if not np.isnan(reading):
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
    return mean


@settings(max_examples=150)
@given(st.data(), st.sampled_from(list(SPELLINGS)), st.integers(0, 30), st.booleans())
def test_a_respelled_index_gives_the_same_answer_or_a_warning(data, frequency, start, complete):
    first, spellings = SPELLINGS[frequency]
    index = data.draw(st.sampled_from(spellings))(pd.date_range(first, None, 42, frequency)[start:])
    kept = PRESENT | complete
    y, cut = pd.Series(Y, index[:12])[kept], data.draw(st.sampled_from([0, kept[:6].sum()]))
    try:
        found = last_mean(y, cut)
    except (gb.FilterWarning, gb.DataError) as told:  # the suite raises its warnings
        message = str(told)
    else:
        assert_allclose(found, last_mean_by_hand(np.where(kept, Y, np.nan)))
        return
    assert re.search("calendar code|irregular|between the steps|day or the month", message)


def test_a_code_that_rolls_over_is_named_with_both_readings():
    weeks = pd.Index([*range(202247, 202253), *range(202301, 202307)], name="year_week")
    with pytest.warns(gb.FilterWarning, match="'year_week'.*202252 to 202301.*gap, or a calendar"):
        assert_allclose(last_mean(pd.Series(Y, weeks), 0), last_mean_by_hand(Y))


def test_a_stream_that_turns_out_to_have_weekends_is_announced():
    y = pd.Series(Y, pd.date_range("2023-12-13", periods=12))[PRESENT]
    with pytest.warns(gb.FilterWarning, match="fall between the steps of the stream"):
        last_mean(y, 4)


@pytest.mark.parametrize(("name", "first"), [("year", 1993), ("t", 3), ("time", 1_700_000_095)])
def test_a_count_may_skip_a_round_number(name, first):
    y = pd.Series(Y, pd.Index(first + np.arange(12), name=name))
    y.iloc[3:7] = np.nan
    assert_allclose(last_mean(y.dropna(), 0), last_mean_by_hand(y))


def test_a_piece_of_a_stream_that_looks_like_a_date_is_read_with_the_rest(tmp_path):
    y = pd.Series(Y, pd.Index(1_901_010_094 + np.arange(12), name="timestamp"))
    gb.save(FILTER.run(KEY, y.iloc[:6]).state, path := tmp_path / "state")
    result = FILTER.resume(gb.load(path), y.iloc[6:])
    assert_allclose(result.mean["x"][-1], last_mean_by_hand(Y))


@pytest.mark.parametrize(
    ("index", "place"),
    [
        (pd.bdate_range("2024-01-06", periods=13, freq="C", weekmask="1111110"), "Sunday"),
        (pd.date_range("2024-01-01 09:00", periods=24, freq="bh").delete(1), "17:00"),
    ],
)
def test_a_forecast_for_a_time_that_is_always_skipped_is_announced(index, place):
    y = pd.Series(series(len(index)), pd.DatetimeIndex(list(index)))
    with pytest.warns(gb.FilterWarning, match=f"always skips {place}"):
        FILTER.forecast(KEY, 2, y)


@pytest.mark.parametrize("start", [7, 12, 19])
@pytest.mark.parametrize("declared", [False, True])
def test_days_whose_midnight_the_clocks_skip(start, declared):
    hours = pd.date_range("2024-08-20", "2024-09-30", freq="h", tz="America/Santiago")
    days = pd.Series(0, hours).resample("D").sum().index[start:]
    y = pd.Series(Y, days[:12] if declared else pd.DatetimeIndex(list(days[:12])))
    assert list(FILTER.forecast(KEY, 2, y).time) == list(days[12:14])


@pytest.mark.parametrize(
    ("calendar", "frequency"), [("noleap", "D"), ("360_day", "D"), ("noleap", "ME")]
)
def test_a_climate_calendar(calendar, frequency, tmp_path):
    pytest.importorskip("cftime")
    times = xr.date_range("2000-02-22", None, 14, frequency, calendar=calendar, use_cftime=True)
    y, tidy = xr.DataArray(Y, {"time": times[:12]})[PRESENT], np.where(PRESENT, Y, np.nan)
    assert list(FILTER.forecast(KEY, 2, y).time) == list(times[12:])
    gb.save(FILTER.run(KEY, y[:5]).state, path := tmp_path / "state")
    assert_allclose(FILTER.resume(gb.load(path), y[5:]).mean["x"][-1], last_mean_by_hand(tidy))


@pytest.mark.parametrize(("name", "first"), [("ts", 0), ("logged", 1_700_000_000_000)])
def test_a_clock_among_the_columns_is_announced(name, first):
    with pytest.warns(gb.FilterWarning, match=f"observes the column '{name}'"):
        FILTER.run(KEY, pd.DataFrame({name: first + 60 * np.arange(12), "y": Y}))
