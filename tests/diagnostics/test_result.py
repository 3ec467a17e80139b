import pickle

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers

import gbfilter as gb
from tests.support import KEY, one_state, plane, series, walk

DAYS = pd.date_range("2020-01-01", periods=8, name="day")


@pytest.fixture(scope="module")
def result():
    y = series(8, 2, gaps=[(1, 0)])
    y[4] += 50
    return gb.Filter(plane, divergence="robust").smooth(KEY, pd.DataFrame(y, DAYS))


def test_frame(result):
    frame = result.to_frame()
    assert frame.index.equals(DAYS)
    assert_array_equal(frame["x[1]_std"], result.std["x"][:, 1])
    assert_array_equal(frame["y[0]"], result.observed["y"][:, 0])
    assert frame["weight"].idxmin() == DAYS[4]
    assert_allclose(frame["log_predictive"].sum(), result.log_likelihood)


def test_arviz(result):
    data = result.to_arviz()
    assert data.posterior["x"].dims == ("chain", "draw", "time", "x_dim_0")
    assert data.posterior["x0"].dims == ("chain", "draw", "x0_dim_0")
    assert_array_equal(data.posterior["time"], DAYS)
    assert_array_equal(data.observed_data["y"], result.observed["y"])
    assert_allclose(data.diagnostics["log_predictive"].sum("time"), result.log_likelihood)
    assert_array_equal(data.diagnostics["weight"], result.diagnostics["weight"])
    errors = data.posterior_predictive["y"][..., 0] - data.posterior["x"][..., 0]
    assert_allclose(errors.std(), 1, atol=0.04)
    table = az.summary(data, var_names=["x"], kind="stats")
    assert_allclose(table["mean"].astype(float), result.mean["x"].ravel(), atol=0.12)


def test_plot(result):
    first, _ = result.plot()
    lines = {line.get_label(): line.get_ydata() for line in first.lines}
    assert_array_equal(lines["mean, smoothed"], result.mean["x"][:, 0])
    assert_array_equal(lines["data"], result.observed["y"][:, 0])
    assert np.flatnonzero(~np.isnan(lines["distrusted"])).tolist() == [4]
    _, ax = plt.subplots()
    assert result.plot("y", entries=1, ax=ax) is ax
    assert ax.get_ylabel() == "y[1]"
    plt.close("all")


def test_a_pickle_keeps_the_moments(result):
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_frame().equals(result.to_frame())
    assert_array_equal(copy.cov("x"), result.cov("x"))
    with pytest.raises(ValueError, match="pickled"):
        copy.to_arviz()


def test_a_missing_name_is_explained(result):
    with pytest.raises(KeyError, match="predicted_mean"):
        gb.Filter(plane).run(KEY, series(8, 2)).mean["y"]
    with pytest.raises(KeyError, match="Did you mean 'weight'"):
        result.diagnostics["weights"]


def test_the_index_follows_a_shorter_or_longer_scan():
    y = pd.Series(series(8), DAYS)

    def longer(y):
        handlers.condition(one_state(), {"y": y})(np.full(10, np.nan))

    assert gb.Filter(lambda y: walk(y[1:])).run(KEY, y).time.equals(DAYS[1:])
    assert gb.Filter(longer).run(KEY, y).time.equals(pd.date_range(DAYS[0], periods=10))
    assert gb.Filter(walk).run(KEY, xr.DataArray(y)).time.equals(DAYS)


def test_indexes_that_differ_are_reported():
    y = pd.Series(series(8), DAYS)
    with pytest.warns(gb.FilterWarning, match="argument 1 and argument 'other' differ"):
        gb.Filter(lambda y, other: walk(y)).run(KEY, y, other=y.set_axis(y.index.shift(1)))


@pytest.mark.parametrize(
    ("index", "message"), [(DAYS[::-1], "order"), (DAYS[:4].repeat(2), "repeats")]
)
def test_a_disordered_time_index_is_refused(index, message):
    with pytest.raises(gb.DataError, match=message):
        gb.Filter(walk).run(KEY, pd.Series(series(8), index))
