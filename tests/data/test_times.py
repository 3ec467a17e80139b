"""Rows with untidy times give the numbers of the same rows on a regular grid."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from gbfilter.data.grids import find_grid
from tests.support import KEY, level, series, walk

Y = series(12)
PRESENT = ~np.isin(np.arange(12), [3, 4, 7])
GAPPED = np.where(PRESENT, Y, np.nan)
FILTER = gb.Filter(walk)
DAYS = pd.date_range("2024-03-08", periods=14)
GRIDS = {
    "days": DAYS,
    "periods": pd.period_range("2023-11", periods=14, freq="M"),
    "business days": pd.bdate_range("2024-03-06", periods=14),
    "month ends": pd.date_range("2023-11-30", periods=14, freq="ME"),
    "mid-month": pd.date_range("2023-07-15", periods=14, freq=pd.DateOffset(months=1)),
    "quarters": pd.date_range("2020-01-01", periods=14, freq="QS"),
    "days over a clock change": pd.date_range("2024-03-22", periods=14, tz="Europe/Oslo"),
    "hours over a clock change": pd.date_range("2024-10-26 20:00", None, 14, "h", "Europe/Oslo"),
    "durations": pd.to_timedelta(np.arange(14), "min"),
    "years": pd.Index(np.arange(1990, 2060, 5), name="year"),
}
TEXTS = {form: DAYS.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y")}


def as_read_from_a_file(index):
    return pd.Index(list(index), name=index.name)


def driven(y, x):
    def step(level, row):
        level = sample("x", dist.Normal(level, jnp.sqrt(row[1])))
        sample("y", dist.Normal(level), obs=row[0])
        return level, None

    scan(step, 0.0, (y, x))


@pytest.mark.parametrize("name", [*GRIDS, *TEXTS])
def test_absent_rows_are_gaps_and_a_forecast_goes_on_from_the_last(name):
    index = (GRIDS | TEXTS)[name]
    y = pd.Series(Y, as_read_from_a_file(index[:12]))[PRESENT]
    result, tidy = FILTER.run(KEY, y), FILTER.run(KEY, GAPPED)
    assert result.time.equals(y.index)
    assert_allclose(result.to_frame().to_numpy(), tidy.to_frame().to_numpy()[PRESENT])
    assert_allclose(FILTER.log_likelihood(KEY, y), tidy.log_likelihood)
    ahead = FILTER.forecast(KEY, 2, y)
    assert list(ahead.time) == list(GRIDS.get(name, DAYS)[12:])
    assert_allclose(ahead.std["y"], FILTER.forecast(KEY, 2, GAPPED).std["y"])


MONTHS = pd.date_range("2023-08-01", periods=12, freq="MS")
OVER_A_MONTH_END = pd.date_range("2024-01-25", periods=12)
SPELLINGS = {
    **{form: MONTHS.strftime(form) for form in ("%b %Y", "%B %Y", "%m/%Y", "%YM%m", "%Y %b")},
    "weeks": pd.date_range("2023-11-20", periods=12, freq="7D").strftime("%G-W%V"),
    "quarter first": pd.period_range("2020Q2", periods=12, freq="Q").strftime("Q%q %Y"),
    "packed days": OVER_A_MONTH_END.strftime("%Y%m%d").astype(int).rename("date"),
    "packed months": MONTHS.strftime("%Y%m").astype(int).rename("month"),
    "grouped": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
    "water years": pd.Index(np.arange(2000, 2012), name="water_year"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings_of_time_keep_their_gaps_and_no_more(name):
    y = pd.Series(Y, SPELLINGS[name])
    assert_allclose(FILTER.log_likelihood(KEY, y), FILTER.log_likelihood(KEY, Y))
    assert_allclose(FILTER.log_likelihood(KEY, y[PRESENT]), FILTER.log_likelihood(KEY, GAPPED))


@pytest.mark.parametrize("name", [*GRIDS, *TEXTS])
def test_a_silence_before_resume_is_a_gap_even_through_a_file(name, tmp_path):
    y = pd.Series(Y, as_read_from_a_file((GRIDS | TEXTS)[name][:12]))
    gb.save(FILTER.run(KEY, y.iloc[:7]).state, path := tmp_path / "state")
    result = FILTER.resume(gb.load(path), y.iloc[9:])
    tidy = FILTER.run(KEY, np.where(np.isin(np.arange(12), [7, 8]), np.nan, Y))
    assert_allclose(result.mean["x"], tidy.mean["x"][9:])
    assert (list(result.time), result.state.steps) == (list(y.index[9:]), 12)
    with pytest.raises(gb.DataError, match="already seen"):
        FILTER.resume(gb.load(path), y.iloc[6:])


@given(
    st.sampled_from(["D", "h", "W", "MS", "ME", "QE", "YS", "B", "15min"]),
    st.dates(pd.Timestamp("1990").date(), pd.Timestamp("2030").date()),
    st.sets(st.integers(10, 28), max_size=8),
)
def test_the_grid_is_found_whatever_is_absent(frequency, start, absent):
    whole, kept = pd.date_range(start, periods=32, freq=frequency), sorted({*range(30)} - absent)
    grid = find_grid(as_read_from_a_file(whole[kept]))
    assert list(grid.positions) == kept
    assert list(grid.times_at(np.array([30, 31]))) == list(whole[30:])


def test_a_clock_that_jitters_is_regular():
    seconds = 600 * np.arange(12) + np.random.default_rng(0).integers(-3, 4, 12)
    y = pd.Series(Y, DAYS[0] + pd.to_timedelta(seconds, "s"))[PRESENT]
    assert_allclose(FILTER.run(KEY, y).mean["x"], FILTER.run(KEY, GAPPED).mean["x"][PRESENT])


def test_draws_and_many_series_hide_absent_rows_too():
    y = pd.Series(Y, DAYS[:12])[PRESENT]
    assert FILTER.smooth(KEY, y).to_arviz(2).posterior["x"].shape == (2, 2, 9)
    many = FILTER.run_many(KEY, [y, -y])
    assert_allclose(many[1].mean["x"], -FILTER.run(KEY, y).mean["x"])
    assert many.mean["x"].shape == many.diagnostics["weight"].shape == (2, 9)


@pytest.mark.slow
def test_a_fit_counts_absent_rows():
    y = pd.Series(Y.cumsum(), DAYS[:12])[PRESENT]
    untidy, tidy = (gb.MAP(level).run(KEY, data) for data in (y, y.asfreq("D")))
    assert_allclose(untidy["q"], tidy["q"])
    sampler = gb.MCMC(level, 100, 3, 1, target_accept_prob=0.95)
    assert sampler.run(KEY, y).posterior["x"].shape == (1, 3, 9)


@pytest.mark.parametrize("unit", [lambda hours: hours, lambda hours: np.sqrt(hours) / 7])
def test_a_model_that_is_given_the_intervals_takes_any_times(unit):
    hours = np.array([1, 2, 2, 4, 5, 5, 5, 8, 9.3, 11, 12, 12])
    y, dt = pd.Series(Y, DAYS[0] + pd.to_timedelta(hours, "h")), unit(np.diff(hours, prepend=0))
    flt = gb.Filter(driven)
    last = flt.resume(flt.run(KEY, y.iloc[:11], dt[:11]).state, y.iloc[11:], dt[11:])
    assert_allclose(last.mean["x"], flt.run(KEY, Y, dt).mean["x"][-1])


def test_rows_that_cannot_be_made_even_are_announced():
    with pytest.warns(gb.FilterWarning, match="skip some steps, as from 2024-03-10"):
        gb.Filter(driven).run(KEY, pd.Series(Y, DAYS[:12])[PRESENT], np.exp(Y)[PRESENT])
    with pytest.warns(gb.FilterWarning, match="irregular"):
        FILTER.run(KEY, pd.Series(Y, pd.Index(np.exp(Y).cumsum(), name="time")))


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (TEXTS["%d/%m/%Y"][:12][::-1], "out of order.*to_datetime"),
        (DAYS[[0, 1, 1]], "repeats 2024-03-09.*`dt`"),
        (pd.to_datetime(["2024-01-01", None]), "Row 1 of argument 1 has no time"),
        (["01/01/2024", "02/01/2024", "04/01/2024"], "day or the month first"),
    ],
)
def test_times_that_cannot_be_trusted_are_refused(index, message):
    with pytest.raises(gb.DataError, match=message):
        FILTER.run(KEY, pd.Series(Y[: len(index)], index))


def test_a_negative_interval_is_called_negative():
    with pytest.raises(gb.DataError, match="negative input at step 2"):
        gb.Filter(driven).run(KEY, Y, np.where(np.arange(12) == 2, -1.0, 1.0))


def test_a_series_with_no_reading_is_announced():
    with pytest.warns(gb.FilterWarning, match="no readings"):
        FILTER.run(KEY, Y * np.nan)
    with pytest.warns(gb.FilterWarning, match="Series 1.*no readings"):
        FILTER.run_many(KEY, np.stack([Y, Y * np.nan]))


def test_the_steps_have_the_dates_of_the_data_and_not_of_its_lag():
    flt = gb.Filter(lambda lagged, y: driven(y, lagged))
    y = pd.Series(np.exp(Y), DAYS[:12])
    assert flt.run(KEY, y[:-1], y[1:]).time.equals(DAYS[1:12])
    assert list(flt.forecast(KEY, 1, y, y[1:]).time) == [DAYS[12]]
