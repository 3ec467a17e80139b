"""A standard model's answer does not depend on a regressor's units or origin."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gbfilter as gb
from tests.support import KEY, series

STEPS = 60
X = series(STEPS, 2, seed=1)
Y = X @ [2.0, -1.0] + series(STEPS, gaps=[7])
PAIR = np.c_[Y, X @ [0.5, 3.0] + series(STEPS, seed=2)]
LEVEL = gb.Filter(
    partial(gb.models.structural, slope=False), params={"noise": 1.0, "level_drift": 0.1}
)
AUTOREGRESSION = partial(gb.models.sarimax, order=(1, 0, 0))
UNITS, ORIGINS = st.floats(-6, 6).map(lambda x: 10**x), st.floats(-1e5, 1e5)


def respelled(unit, origin):
    return (X + np.array([origin, 0])) * [unit, 1]


@given(UNITS, ORIGINS)
def test_a_flat_level_absorbs_the_origin(unit, origin):
    plain, moved = (LEVEL.run(KEY, Y, x) for x in (X, respelled(unit, origin)))
    for part in ("mean", "std"):
        expected, found = (getattr(x, part)["coefficients"] for x in (plain, moved))
        assert_allclose(found * [unit, 1], expected, rtol=1e-5)
    assert_allclose(moved.log_likelihood, plain.log_likelihood, atol=1e-5)


@given(UNITS, ORIGINS)
def test_an_intercept_absorbs_the_origin(unit, origin):
    flt, ones = gb.Filter(AUTOREGRESSION, params={"ar": [0.5], "noise": 1.0}), np.ones(STEPS)
    plain, moved = (flt.run(KEY, Y, np.c_[x, ones]) for x in (X, respelled(unit, origin)))
    assert_allclose(moved.predicted_mean["y"][4:], plain.predicted_mean["y"][4:], atol=1e-5)
    assert_allclose(moved.log_likelihood, plain.log_likelihood, atol=1e-5)


@pytest.mark.slow
@given(UNITS, ORIGINS)
def test_varmax_has_the_least_squares_slopes(unit, origin):
    y, x = np.nan_to_num(PAIR), respelled(unit, origin)
    flt = gb.Filter(gb.models.varmax, params={"noise": [1.0, 1.0], "correlation": np.eye(2)})
    slopes = flt.run(KEY, y, x, ar=np.zeros((1, 2, 2))).mean["coefficients"]
    expected = np.linalg.lstsq(np.c_[X, np.ones(STEPS)], y)[0][:2]
    assert_allclose(slopes * [[unit], [1]], expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::statsmodels")
@pytest.mark.parametrize("use_prior", [False, True])
def test_a_fit_on_date_ordinals_finds_the_slope_without_a_warning(use_prior):
    days, y = np.arange(STEPS), series(STEPS) + np.arange(STEPS) / 10
    peer = sm.tsa.SARIMAX(y, np.c_[np.ones(STEPS), days], order=(1, 0, 0))
    peer = peer.fit(disp=False, cov_type="approx")
    estimate = gb.MAP(AUTOREGRESSION, use_prior).run(KEY, y, np.c_[np.ones(STEPS), days + 738_000])
    row = estimate.summary().loc["coefficients[1]"]
    assert_allclose([row["estimate"], row["std_error"]], [peer.params[1], peer.bse[1]], rtol=0.01)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (100 * X[:, 0], "'price', 'other' are collinear with each other\\."),
        (100 * X[:, 0] + 5, "'price', 'other' are collinear with each other or with the model's"),
        (np.ones(STEPS), "regressors 'other' are collinear with the model's own level"),
        (1.0 * np.isnan(Y), "regressors 'other' are zero"),
    ],
)
def test_collinear_regressors_are_named(second, message):
    with pytest.warns(gb.FilterWarning, match=message):
        result = LEVEL.run(KEY, Y, pd.DataFrame({"price": X[:, 0], "other": second}))
    assert np.isfinite(result.log_likelihood)


@pytest.mark.slow
def test_a_fit_names_a_regressor_that_differencing_removes():
    x = np.c_[X[:, 0], np.arange(STEPS) % 4 == 1]
    with pytest.warns(gb.FilterWarning, match=r"x\[:, 1\] are collinear with the model's own"):
        gb.MAP(gb.models.sarimax).run(KEY, Y, x, order=(0, 0, 0), seasonal_order=(0, 1, 0, 4))


def test_a_state_saved_under_independent_priors_resumes():
    state = LEVEL.run(KEY, Y, X).state
    sites = tuple(site.replace("MultivariateNormal", "Normal") for site in state._description.sites)
    saved = type(state)(
        state.steps, state._key, state._arrays, state._description._replace(sites=sites)
    )
    assert saved._description != state._description
    assert LEVEL.resume(saved, Y, X).log_likelihood == LEVEL.resume(state, Y, X).log_likelihood


def test_matrices_that_the_order_leaves_no_room_for_are_refused():
    with pytest.raises(ValueError, match=r"`ma` has the shape .* `order` asks for 0"):
        gb.MAP(gb.models.varmax).run(KEY, PAIR, ma=np.eye(2))
