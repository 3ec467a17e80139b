import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, series, walk


def test_a_random_walk_fans_out_in_joint_paths():
    y = pd.Series([1, 2, 3], pd.period_range("2024-01", periods=3, freq="M"))
    ahead = gb.Filter(lambda y: walk(y, first=y.std() * 1.5**0.5)).forecast(KEY, 4, y)
    variance = 8 / 13 + np.arange(1, 5)
    assert_allclose(ahead.mean["x"], 31 / 13)
    assert_allclose([ahead.std["x"] ** 2, ahead.predicted_std["y"] ** 2], [variance, variance + 1])
    assert str(ahead.time[0]) == "2024-04"
    paths = ahead.to_arviz(4000).posterior["x"].values[0]
    assert_allclose(np.diff(paths).std(0), 1, rtol=0.05)


def regression(y, x=None):
    x = jnp.sin(jnp.arange(len(y))) if x is None else x

    def step(_, row):
        sample("y", dist.Normal(2.0 * row[1], 1.0), obs=row[0])
        return None, None

    scan(step, None, (y, x))


def test_inputs_come_from_the_program_or_the_caller_and_are_never_guessed():
    flt, y, x = gb.Filter(regression), series(5), series(7, seed=1)
    assert_allclose(flt.forecast(KEY, 2, y).mean["y"], 2 * np.sin([5, 6]))
    assert_allclose(flt.forecast(KEY, 2, y, x).mean["y"], 2 * x[5:])
    with pytest.raises(gb.DataError, match=r"'y' needs inputs.*2 more rows"):
        flt.forecast(KEY, 2, y, x[:5])
    with pytest.raises(ValueError, match="positive integer"):
        flt.forecast(KEY, y)


def test_an_autoregression_feeds_its_own_forecasts_back():
    def model(y):
        scan(lambda last, y_t: (sample("y", dist.Normal(last / 2), obs=y_t), None), 0.0, y)

    ahead = gb.Filter(model).forecast(KEY, 2, [1.0, 8.0])
    assert_allclose([ahead.mean["y"], ahead.std["y"] ** 2], [[4, 2], [1, 1.25]])
    paths = ahead.to_arviz(4000).posterior_predictive["y"].values[0]
    assert_allclose(np.cov(paths.T)[0, 1], 0.5, atol=0.07)
