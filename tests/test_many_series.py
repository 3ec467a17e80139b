"""A table of many series gives what each series gives alone."""

import os
import pickle
import signal
from functools import partial

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY

MODEL = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
PLAIN = gb.Filter(gb.models.local_level)


def shops(count):
    """Each has its own start, length and noise, and lacks one day."""
    rng, parts = np.random.default_rng(0), []
    for shop in range(count):
        days = pd.date_range("2024-01-01", periods=30 + shop % 2) + pd.Timedelta(days=shop)
        y = rng.normal(0, 1 + shop, len(days))
        parts.append(pd.DataFrame({"unique_id": shop + 1, "ds": days, "y": y}).drop(7))
    return pd.concat(parts, ignore_index=True)


def alone(table, label, column="y"):
    return table[table["unique_id"] == label].set_index("ds")[column]


TABLE = shops(4)


@pytest.fixture(scope="module")
def estimates():
    return gb.MAP(MODEL).run_many(KEY, TABLE)


def test_each_series_gets_its_own_fit_and_results(estimates):
    y, together = alone(TABLE, 3), gb.Filter(MODEL, params=estimates)
    own = gb.MAP(MODEL).run(KEY, y)
    assert_allclose(estimates["noise"][2], own["noise"], rtol=1e-4)
    pd.testing.assert_frame_equal(
        estimates.summary().loc[3], own.summary(), rtol=1e-3, check_names=False
    )
    apart = gb.Filter(MODEL, params=estimates.loc[3])
    for many, one in (
        (together.run_many(KEY, TABLE), apart.run(KEY, y)),
        (together.forecast_many(KEY, 2, TABLE), apart.forecast(KEY, 2, y)),
        (together.backtest_many(KEY, 2, TABLE), apart.backtest(KEY, 2, y)),
    ):
        assert many.to_frame().index.names[:2] == ["unique_id", "ds"]
        pd.testing.assert_frame_equal(many.to_frame().loc[3], one.to_frame(), check_freq=False)
    with pytest.raises(gb.ModelError, match=r"estimates\.loc"):
        together.run(KEY, y)


@settings(max_examples=5)
@given(st.permutations(range(len(TABLE))), st.sampled_from([pd.DataFrame, pl.from_pandas]))
def test_the_order_of_rows_and_the_names_of_columns_do_not_matter(rows, kind):
    table = kind(TABLE.iloc[rows].set_axis(["shop", "day", "sales"], axis=1))
    found = PLAIN.run_many(KEY, table, series="shop", time="day", values="sales").to_frame()
    assert found.index.names == ["shop", "day"]
    assert_allclose(found, PLAIN.run_many(KEY, TABLE).to_frame())


def test_a_bad_series_costs_one_series_and_one_warning(estimates):
    table = TABLE.copy()
    table.loc[table["unique_id"] == 2, "y"], table.loc[0, "y"] = np.nan, np.inf
    with pytest.warns(gb.FilterWarning, match="2 of 4 series failed: 1, 2") as heard:
        found = gb.MAP(MODEL).run_many(KEY, table)
    assert len(heard) == 1
    assert "infinite" in found.failures[1]
    assert_allclose(found["noise"], [np.nan, np.nan, *estimates["noise"][2:]])
    with pytest.warns(gb.FilterWarning, match="has no estimate"):
        assert set(gb.Filter(MODEL, params=found).run_many(KEY, TABLE).failures) == {1, 2}


def priced(y, price, time="unused"):
    def step(level, row):
        level = sample("level", dist.Normal(level, 0.1))
        sample("y", dist.Normal(level + 2 * row[1]), obs=row[0])
        return level, None

    scan(step, 0.0, (y, price))


def test_further_columns_feed_covariates_and_their_future_rows_a_forecast():
    days = pd.date_range("2024-01-01", periods=6)
    table = pd.DataFrame(
        {"unique_id": "a", "ds": days, "y": [1, 2, 1, 2, None, None], "cost": range(6)}
    )
    expected = gb.Filter(priced).forecast(KEY, 2, alone(table, "a")[:4], alone(table, "a", "cost"))
    for given_table, kwargs in (
        (table, {}),
        (table.assign(other=1), {"price": "cost", "time": "the model's own"}),
        (table.rename(columns={"cost": "price"}).assign(other=1), {}),
    ):
        found = gb.Filter(priced).forecast_many(KEY, 2, given_table, **kwargs).loc["a"]
        assert list(found.time) == list(days[4:])
        assert_allclose(found.mean["y"], expected.mean["y"])


def test_labelled_params_and_arrays_of_series():
    noise = pd.Series([4.0, 3.0, 2.0, 1.0], [4, 3, 2, 1])
    found = gb.Filter(MODEL, params={"noise": noise}).run_many(KEY, TABLE).loc[1]
    expected = gb.Filter(MODEL, params={"noise": 1.0}).run(KEY, alone(TABLE, 1))
    assert_allclose(found.std["level"], expected.std["level"])
    ys = np.arange(12.0).reshape(3, 4)
    assert_allclose(
        PLAIN.smooth_many(KEY, ys).mean["level"][1], PLAIN.smooth(KEY, ys[1]).mean["level"]
    )


def test_a_misnamed_column_is_refused():
    with pytest.raises(gb.DataError, match=r"no column 'unique_di'.*Did you mean 'unique_id'"):
        PLAIN.run_many(KEY, TABLE, series="unique_di")
    with pytest.raises(gb.DataError, match="`values=`"):
        PLAIN.run_many(KEY, TABLE.rename(columns={"y": "sales"}))


def test_estimates_survive_pickling(estimates):
    opened = pickle.loads(pickle.dumps(estimates))
    assert_allclose(opened["noise"], estimates["noise"])
    pd.testing.assert_frame_equal(opened.summary(), estimates.summary())


def test_dask_gives_the_same_forecasts_from_any_partitions(estimates):
    import dask.dataframe as dd

    flt, table = gb.Filter(MODEL, params=estimates), dd.from_pandas(TABLE, npartitions=7)
    lazy = flt.forecast_many(KEY, 2, table)
    found = lazy.to_frame().compute().set_index("ds", append=True).sort_index()
    assert_allclose(found, flt.forecast_many(KEY, 2, TABLE).to_frame())
    assert (lazy.failures, len(lazy.loc[2].time)) == ({}, 2)


@pytest.mark.slow
def test_a_cluster_finishes_though_a_worker_is_killed():
    import dask.dataframe as dd
    import distributed

    table = shops(24)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        victim = next(iter(client.run(os.getpid).values()))
        lazy = gb.MAP(MODEL).run_many(KEY, dd.from_pandas(table, npartitions=6)).persist()
        running = distributed.as_completed(distributed.futures_of(lazy._parts))
        next(running)
        os.kill(victim, signal.SIGKILL)
        found = lazy.summary().compute().sort_index()
    assert_allclose(found["estimate"], gb.MAP(MODEL).run_many(KEY, table)["noise"], rtol=1e-6)


class TestFutureRowsOfACovariate:
    model = staticmethod(partial(gb.models.sarimax, order=(1, 0, 0)))
    price = np.random.default_rng(0).normal(size=26)
    y = np.r_[np.random.default_rng(1).normal(size=24) - 2 * price[:24], np.nan, np.nan]
    table = pd.DataFrame({"unique_id": "a", "ds": range(26), "y": y, "price": price})

    @pytest.mark.slow
    def test_a_fit_ignores_them(self):
        fit = gb.MAP(self.model)
        estimates = fit.run_many(KEY, self.table, x=["price"])
        alone = fit.run(KEY, self.y[:24], self.price[:24, None])
        assert estimates.loc["a"].log_likelihood == pytest.approx(alone.log_likelihood)
        ahead = fit.forecast_many(KEY, 2, estimates, self.table, x=["price"]).loc["a"]
        assert list(ahead.time) == [24, 25]

    @pytest.mark.slow
    def test_leaving_out_a_covariate_of_the_fit_draws_a_warning(self):
        flt = gb.Filter(self.model, params=gb.MAP(self.model).run(KEY, self.y, self.price))
        flt.run(KEY, self.y, self.price)
        with pytest.warns(gb.FilterWarning) as heard:
            flt.run(KEY, self.y)
        assert "fitted together with 'coefficients'" in str(heard[0].message)

    def test_a_misspelt_column_is_named(self):
        with pytest.raises(gb.DataError, match=r"no column 'prise'.*price"):
            gb.MAP(self.model).run_many(KEY, self.table, x=["prise"])


def test_an_empty_series_does_not_hide_the_error_of_all_the_others():
    with pytest.raises(TypeError, match="colour"):
        gb.MAP(MODEL).run_many(KEY, [[np.nan], [1.0]], colour=3)
