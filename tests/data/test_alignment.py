"""Labelled data in any order gives the numbers of plain arrays in the right order."""

import pickle

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, level, series, walk

NAMES, SHOPS = ["price", "advert", "rain"], ["north", "south", "east"]
DAYS = pd.date_range("2024-02-20", periods=20)
X = pd.DataFrame(series(20, 3, seed=1), DAYS, NAMES)
SLOPES = pd.Series([-3.0, 1.0, 0.5], NAMES)
Y = (X @ SLOPES + series(20)).iloc[4:12]
FEW = settings(max_examples=8)


def regression(y, x):
    slopes = sample("slopes", dist.Laplace(jnp.zeros(3), 5.0).to_event(1))

    def step(level, row):
        level = sample("level", dist.Normal(level, 0.3))
        sample("y", dist.Normal(level + row[1] @ slopes), obs=row[0])
        return level, None

    scan(step, 0.0, (y, x))


def counted(y, x, lead=None):
    """It reads its covariate by a counter, and so runs on a table of any length."""

    def step(t, y_t):
        sample("y", dist.Normal(x[t if lead is None else t + lead]), obs=y_t)
        return t + 1, None

    scan(step, 0, y)


FILTER = gb.Filter(regression, params={"slopes": SLOPES.to_numpy()})


def plain(y=Y, rows=slice(4, 12)):
    return FILTER.run(KEY, np.asarray(y), X.to_numpy()[rows])


def plain_forecast(y=Y):
    return FILTER.forecast(KEY, 2, np.asarray(y), X.to_numpy()[4:14]).mean["y"]


@pytest.fixture(scope="module")
def estimate():
    return gb.MAP(regression, num_starts=1).run(KEY, Y, X)


@FEW
@given(st.permutations(NAMES), st.booleans())
def test_a_fit_remembers_its_columns(estimate, names, by_keyword):
    expected = gb.Filter(regression, params=dict(estimate)).run(KEY, Y.values, X.values[4:12])
    for params in (pickle.loads(pickle.dumps(estimate)), estimate.copy() | {}):
        flt, x = gb.Filter(regression, params=params), X.iloc[4:12][names]
        found = flt.run(KEY, Y, x=x) if by_keyword else flt.run(KEY, Y, x)
        assert_allclose(found.mean["level"], expected.mean["level"])


def test_columns_unlike_a_fits_are_announced(estimate):
    flt = gb.Filter(regression, params=estimate)
    with pytest.warns(gb.FilterWarning, match=r"'snow'.*were.*'rain'"):
        flt.run(KEY, Y, x=X.rename(columns={"rain": "snow"}))
    state = FILTER.run(KEY, Y[:4], X[NAMES[::-1]]).state
    with pytest.raises(gb.DataError, match="state's order"):
        flt.resume(state, Y[4:], X)


@pytest.mark.slow
def test_a_sampler_remembers_its_columns():
    sampler = gb.SMC(regression, 100)
    fit = sampler.run(KEY, Y, X)
    expected = sampler.forecast(KEY, 2, fit, Y.values, X.values[4:14]).mean["y"]
    assert_allclose(sampler.forecast(KEY, 2, fit, Y, X[NAMES[::-1]]).mean["y"], expected)


@FEW
@given(st.permutations(NAMES), st.permutations(NAMES), st.sampled_from([pd.Series, xr.DataArray]))
def test_parameters_follow_the_columns_that_they_name(columns, labels, kind):
    flt = gb.Filter(regression, params={"slopes": kind(SLOPES[labels])})
    first = flt.run(KEY, Y[:4], X[columns])
    assert_allclose(
        flt.resume(first.state, Y[4:], X[labels]).mean["level"], plain().mean["level"][4:]
    )


def test_parameters_that_cannot_follow_the_columns_are_announced():
    with pytest.warns(gb.FilterWarning, match=r"params\['slopes'\].*'snow'"):
        gb.Filter(regression, params={"slopes": SLOPES.rename({"rain": "snow"})}).run(KEY, Y, X)
    flt = gb.Filter(lambda y, x: regression(y, x[NAMES].values), params={"slopes": SLOPES})
    with pytest.warns(gb.FilterWarning, match="reads the tables itself"):
        assert_allclose(flt.run(KEY, Y, X[NAMES[::-1]]).mean["level"], plain().mean["level"])


@FEW
@given(st.permutations(NAMES), st.permutations(NAMES))
def test_arguments_follow_the_columns_of_the_first(labels, columns):
    flt, noise = gb.Filter(lambda y, bias, r: walk(y - bias, r=r)), SLOPES.abs()
    expected = flt.log_likelihood(KEY, X.values, X.values**2, noise.values)
    assert_allclose(flt.log_likelihood(KEY, X, X[columns] ** 2, noise[labels]), expected)


SPELLINGS = {
    "dates": lambda x: x,
    "periods": lambda x: x.to_period(),
    "text": lambda x: x.set_axis(x.index.strftime("%d/%m/%Y")),
    "shuffled": lambda x: x.sample(frac=1, random_state=0),
    "polars": lambda x: pl.DataFrame({"day": list(x.index.date)} | {k: x[k].values for k in x}),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=3)
@given(st.integers(0, 4), st.integers(14, 20))
def test_a_longer_table_gives_the_dates_that_are_needed(spelling, start, stop):
    x = SPELLINGS[spelling](X.iloc[start:stop])
    result = FILTER.run(KEY, Y, x)
    assert_allclose(result.mean["level"], plain().mean["level"])
    assert result.time.equals(Y.index)
    ahead = FILTER.forecast(KEY, 2, Y, x)
    assert_allclose(ahead.mean["y"], plain_forecast())
    assert list(ahead.time) == list(DAYS[12:14])


def test_every_call_takes_a_longer_table():
    y, x = Y.to_numpy(), X.to_numpy()[4:12]
    assert_allclose(FILTER.smooth(KEY, Y, X).mean["level"], FILTER.smooth(KEY, y, x).mean["level"])
    assert_allclose(
        FILTER.backtest(KEY, 2, Y, X).mean["y"], FILTER.backtest(KEY, 2, y, x).mean["y"]
    )
    numbered = X.reset_index(drop=True)
    result = FILTER.run(KEY, Y.set_axis(numbered.index[4:12]), numbered)
    assert_allclose(result.mean["level"], plain().mean["level"])


def test_a_table_gives_its_rows_for_the_dates_that_the_observations_skip():
    present = ~np.isin(np.arange(8), [4, 5])
    gapped = Y.where(present)
    expected = plain(gapped).mean["level"]
    assert_allclose(FILTER.run(KEY, Y[present], X).mean["level"], expected[present])
    ahead = FILTER.forecast(KEY, 2, Y[present], X)
    assert_allclose(ahead.mean["y"], plain_forecast(gapped))
    assert list(ahead.time) == list(DAYS[12:14])
    later = FILTER.resume(FILTER.run(KEY, Y[:4], X).state, Y[6:], X)
    assert_allclose(later.mean["level"], expected[6:])


def test_a_daily_table_serves_observations_on_business_days():
    days = pd.bdate_range(DAYS[0], periods=10)
    ahead = FILTER.forecast(KEY, 2, Y.set_axis(days[:8]), X)
    assert_allclose(
        ahead.mean["y"], FILTER.forecast(KEY, 2, Y.values, X.loc[days].values).mean["y"]
    )
    assert list(ahead.time) == list(days[8:])


@pytest.mark.parametrize(
    "table", [lambda t: X["rain"], lambda t: X["rain"][t:]], ids=["all", "rest"]
)
def test_a_stream_reads_a_dated_covariate_at_its_dates(table):
    flt = gb.Filter(counted)
    result = flt.run(KEY, Y[:2], table(4))
    for row in (2, 4, 6):
        result = flt.resume(result.state, Y[row : row + 2], table(4 + row))
        assert_allclose(result.predicted_mean["y"], X["rain"][4 + row : 6 + row])


def test_a_stream_that_reads_ahead_counts_from_its_start():
    flt, rain = gb.Filter(lambda y, x: counted(y, x, lead=0)), X["rain"]
    state = flt.run(KEY, Y[:2], rain[4:]).state
    assert_allclose(flt.resume(state, Y[2:4], rain[4:]).predicted_mean["y"], rain[6:8])
    with pytest.warns(gb.FilterWarning, match="by position"):
        flt.resume(state, Y[2:4], rain[6:])


def test_a_table_that_lacks_a_date_is_refused():
    with pytest.raises(gb.DataError, match="no row for 2024-02-26"):
        FILTER.run(KEY, Y, X.drop(DAYS[6]))
    with pytest.raises(gb.DataError, match="no row for 2024-02-24"):
        FILTER.forecast(KEY, 2, Y, X[12:14])
    with pytest.raises(gb.DataError, match="needs inputs"):
        FILTER.forecast(KEY, 2, Y, X[:13])
    with pytest.warns(gb.FilterWarning, match="no row for 2024-02-24.*by position"):
        FILTER.log_likelihood(KEY, Y, X[5:13])


def test_a_program_that_needs_the_whole_table_keeps_it():
    def means(model, x):
        return gb.Filter(model).run(KEY, Y, x).predicted_mean["y"]

    rain = X["rain"]
    assert_allclose(means(lambda y, x: counted(y, x, lead=1), rain[4:]), rain[5:13])
    looked_up = means(lambda y, x: counted(y.values, jnp.array(x.shift(2)[y.index].values)), rain)
    assert_allclose(looked_up, rain[2:10])
    with pytest.warns(gb.FilterWarning, match="by position"):
        assert_allclose(means(lambda y, x: counted(y, jnp.diff(x)), rain[3:12]), rain.diff()[4:12])


def test_observed_series_run_over_all_their_dates():
    def sensors(y, z):
        def step(x, rows):
            x = sample("x", dist.Normal(x))
            sample("y", dist.Normal(x), obs=rows[0])
            sample("z", dist.Normal(x, 2.0), obs=rows[1])
            return x, None

        scan(step, 0.0, (y, z))

    flt = gb.Filter(sensors)
    for z in (X["rain"][2:10], X["rain"][2:7]):
        both = pd.concat([Y, z], axis=1, sort=True)
        result = flt.run(KEY, Y, z)
        assert_allclose(result.mean["x"], flt.run(KEY, *both.values.T).mean["x"])
        assert list(result.time) == list(both.index)


def panel(tables):
    return pd.concat(tables, names=["shop", "day"])


@FEW
@given(st.permutations(SHOPS), st.permutations([*SHOPS, "west"]), st.sampled_from([panel, list]))
def test_parameters_follow_the_series_that_they_name(shops, labels, kind):
    ys = {shop: (Y * len(shop) + SHOPS.index(shop)).rename(shop) for shop in shops}
    q = pd.Series([0.1, 1.0, 5.0, 9.0], [*SHOPS, "west"])
    flt = gb.Filter(level, params={"q": q[labels], "r": 1.0})
    results = flt.run_many(KEY, panel(ys) if kind is panel else list(ys.values()))
    alone = gb.Filter(level, params={"q": q["south"], "r": 1.0}).run(KEY, ys["south"].values)
    assert_allclose(results.loc["south"].mean["x"], alone.mean["x"])


@pytest.mark.parametrize("labels", [["north"], ["north", "west", "east"]])
def test_parameters_that_lack_a_series_are_refused(labels):
    flt = gb.Filter(level, params={"q": pd.Series(1.0, labels), "r": 1.0})
    with pytest.raises(gb.DataError, match=r"params\['q'\] lacks 'south'"):
        flt.run_many(KEY, panel(dict.fromkeys(SHOPS, Y)))


@FEW
@given(st.permutations(SHOPS), st.permutations(NAMES), st.booleans())
def test_panels_are_paired_by_series_date_and_column(shops, columns, shared):
    scales = dict(zip(SHOPS, [1, 1, 1] if shared else [1, 2, 3], strict=True))
    ys = panel({shop: Y + number for number, shop in enumerate(SHOPS)})
    xs = panel({shop: X[columns] * scales[shop] for shop in shops})
    flt = gb.Filter(regression, params={"slopes": SLOPES})
    results = flt.run_many(KEY, ys, x=X[columns]) if shared else flt.run_many(KEY, ys, xs)
    alone = FILTER.run(KEY, Y.values + 1, X.values[4:12] * scales["south"])
    assert_allclose(results.loc["south"].mean["level"], alone.mean["level"])


def test_series_with_numbers_for_labels():
    ys = panel({1: Y, 2: -Y, 3: 2 * Y}).set_axis(
        pd.MultiIndex.from_product([[1, 2, 3], range(8)], names=["shop", "day"])
    )
    flt = gb.Filter(level, params={"q": pd.Series({3: 3.0, 1: 1.0, 2: 2.0}), "r": 1.0})
    shuffled = ys.swaplevel().sample(frac=1, random_state=1)
    results = flt.run_many(KEY, shuffled.sort_index(level="shop", sort_remaining=False))
    alone = gb.Filter(level, params={"q": 2.0, "r": 1.0}).run(KEY, -Y.values)
    assert_allclose(results.loc[2].mean["x"], alone.mean["x"])
    assert len(list(results)) == len(results.to_frame()) // 8 == 3
    with pytest.warns(gb.FilterWarning, match=r"labelled 2.*results.loc\[1\]"):
        assert_allclose(results[1].mean["x"], alone.mean["x"])
    with pytest.raises(KeyError, match="label 0"):
        results.loc[0]


@FEW
@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(6, 8), st.booleans()), min_size=2, max_size=2)
)
def test_each_listed_series_keeps_its_own_dates(shapes):
    flt = gb.Filter(walk)
    ys = [X["rain"][start : start + length] for start, length, _ in shapes]
    ys = [y.drop(y.index[3]) if skips else y for y, (*_, skips) in zip(ys, shapes, strict=True)]
    ys.append(X["price"][:8])
    for y, found in zip(ys, flt.run_many(KEY, ys), strict=True):
        alone = flt.run(KEY, y).to_frame()["x_mean"]
        assert_allclose(found.to_frame()["x_mean"][y.index], alone)
