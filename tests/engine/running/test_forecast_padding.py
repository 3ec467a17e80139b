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


def test_an_unrelated_argument_of_a_telling_length_is_not_padded():
    def model(y, pattern):
        def step(t, y_t):
            sample("y", dist.Normal(pattern[t % 3]), obs=y_t)
            return t + 1, None

        scan(step, 0, y)

    ahead = gb.Filter(model).forecast(KEY, 3, series(6), [1.0, 2.0, 3.0])
    assert ahead.time.tolist() == [6, 7, 8]
    assert_allclose(ahead.mean["y"], [1, 2, 3])


@pytest.mark.parametrize(
    "model",
    [
        lambda y, x: regression(y, jnp.where(x > 0, 1.0, 0.0)),
        lambda y, x: regression(jnp.where(y > 0, y, 0.0)),
    ],
)
def test_padding_never_becomes_an_input_or_an_observation(model):
    with pytest.raises(gb.DataError, match="needs inputs"):
        gb.Filter(model).forecast(KEY, 2, series(5), series(5, seed=1))


def test_a_model_that_selects_a_column():
    frame = pd.DataFrame({"y": series(5)}, pd.date_range("2024", periods=5))
    ahead = gb.Filter(lambda frame: regression(frame["y"])).forecast(KEY, 2, frame)
    assert_allclose(ahead.mean["y"], 2 * np.sin([5, 6]))


def test_covariates_with_other_dates_are_noticed():
    y, x = (
        pd.Series(series(n), pd.date_range(day, periods=n))
        for n, day in ((5, "2024-01-03"), (7, "2024-01-01"))
    )
    with pytest.warns(gb.FilterWarning, match="indexes"):
        gb.Filter(regression).forecast(KEY, 2, y, x)
