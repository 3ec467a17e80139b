"""The standard models' likelihoods and estimates, against statsmodels."""

from functools import partial

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from gbfilter.models._stationary import Stationary, companion, stationary_matrices
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.distributions import biject_to
from scipy import linalg, signal

import gbfilter as gb
from tests.support import KEY, series

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")
FLAT = np.log(2 * np.pi) / 2  # statsmodels keeps a Gaussian's constant for each flat entry
STEPS = 150
AR = signal.lfilter([1, 0.4], [1, -0.6], series(STEPS))


def fitted(model, *data, **params):
    return gb.MAP(gb.Filter(model, params=params), use_prior=False).run(KEY, *data)


@slow
def test_sarimax_has_statsmodels_likelihood_with_gaps_and_regressors():
    y, x = series(40, gaps=[9, 20]), series(40, 2, seed=1)
    orders = {"order": (2, 1, 1), "seasonal_order": (1, 1, 1, 4)}
    params = {"coefficients": [1, -2], "ar": [0.5, -0.2], "ma": [0.3]}
    params |= {"seasonal_ar": [-0.4], "seasonal_ma": [0.6], "noise": 1.0}
    peer = sm.tsa.SARIMAX(y, x, use_exact_diffuse=True, **orders).loglike(
        np.hstack([*params.values()])
    )
    ours = gb.Filter(gb.models.sarimax, params=params).log_likelihood(KEY, y, x, **orders)
    assert_allclose(ours, peer + 5 * FLAT)


@slow
def test_sarimax_has_statsmodels_estimates_and_errors_in_any_units():
    y, x = AR + 3 + 2 * series(STEPS, seed=1), np.c_[np.ones(STEPS), series(STEPS, seed=1)]
    peer = sm.tsa.SARIMAX(y, x, order=(1, 0, 1)).fit(disp=False, cov_type="approx")
    for unit in (1.0, 1e-6, 1e9):
        estimate = fitted(partial(gb.models.sarimax, order=(1, 0, 1)), unit * y, x)
        table = estimate.summary().loc[["coefficients[0]", "coefficients[1]", "ar[0]", "ma[0]"]]
        units = [unit, unit, 1, 1]
        assert_allclose(table["estimate"] / units, peer.params[:4], atol=0.003)
        assert_allclose(table["std_error"] / units, peer.bse[:4], rtol=0.02)
        assert_allclose(estimate.aic - 2 * STEPS * np.log(unit), peer.aic, atol=0.01)


@slow
def test_a_fitted_autoregression_serves_other_series():
    model = partial(gb.models.sarimax, order=(1, 0, 0))
    estimate = fitted(model, AR)
    peer = sm.tsa.SARIMAX(-AR, order=(1, 0, 0)).filter([*estimate["ar"], estimate["noise"] ** 2])
    result = gb.Filter(model, params=estimate).run(KEY, -AR[:, None])
    assert estimate.keys() == {"ar", "noise"}
    assert_allclose([result.log_likelihood, estimate.log_likelihood], peer.llf)


@slow
def test_an_interval_near_a_unit_root_is_that_of_the_likelihood_ratio():
    y = 100 + series(STEPS).cumsum()
    row = fitted(partial(gb.models.sarimax, order=(1, 0, 0)), y).summary().loc["ar[0]"]
    profile = sm.tsa.SARIMAX(y, order=(1, 0, 0), concentrate_scale=True).loglike
    assert not row["on_boundary"]
    assert_allclose(profile([row["estimate"]]) - profile([row["lower"]]), 1.92, rtol=0.02)


@slow
def test_a_moving_average_with_a_unit_root_is_on_its_boundary():
    table = fitted(partial(gb.models.sarimax, order=(0, 1, 1)), np.diff(series(STEPS))).summary()
    assert table["on_boundary"].to_dict() == {"ma[0]": True, "noise": False}


@slow
def test_aic_judges_a_regressor_as_statsmodels_does():
    x = series(STEPS, seed=2)
    y = 50 + series(STEPS).cumsum() + series(STEPS, seed=1) + 0.4 * x
    ours = [fitted(partial(gb.models.structural, slope=False), y, z).aic for z in (None, x)]
    peers = [
        sm.tsa.UnobservedComponents(y, "llevel", exog=z, use_exact_diffuse=True).fit(disp=False).aic
        for z in (None, x)
    ]
    assert_allclose(np.diff(ours), np.diff(peers), atol=0.05)


@pytest.mark.parametrize(
    ("model", "shape", "options", "message"),
    [
        (gb.models.sarimax, (9,), {"order": (1, 1)}, "`order` must be .*p, d, q"),
        (gb.models.sarimax, (9,), {"order": (1, 0, 0), "seasonal_order": (0, 1, 1)}, "period"),
        (gb.models.sarimax, (9,), {"order": (1, 0, 0), "seasonal_order": (0, 1, 1, 0)}, "period"),
        (gb.models.structural, (9, 2), {}, "for one series"),
        (gb.models.varmax, (9,), {}, "a column for each series"),
    ],
)
def test_a_wrong_setting_is_named(model, shape, options, message):
    with pytest.raises(ValueError, match=message):
        gb.MAP(model).run(KEY, series(*shape), **options)


@slow
def test_structural_takes_a_table_of_one_column_and_a_bare_period():
    params = {"noise": 1.0, "level_drift": 0.3, "slope_drift": 0.1, "season_4_drift": 0.1}
    score = partial(gb.Filter(gb.models.structural, params=params).log_likelihood, KEY)
    assert_allclose(score(AR[:, None], seasons=4), score(AR, seasons=[4]))


@slow
def test_structural_has_statsmodels_likelihood_and_parts():
    y = series(40, gaps=[30]) + np.arange(40) / 3
    params = {"noise": 0.7, "level_drift": 0.3, "slope_drift": 0.1, "season_7.5_drift": 0.2}
    params |= {"autoregression_drift": 0.5}
    peer = sm.tsa.UnobservedComponents(
        y,
        "lltrend",
        freq_seasonal=[{"period": 7.5, "harmonics": 2}],
        autoregressive=1,
        use_exact_diffuse=True,
    )
    peer = peer.smooth(np.r_[np.square([*params.values()]), 0.6])
    flt = gb.Filter(gb.models.structural, params=params | {"ar": [0.6]})
    result = flt.smooth(KEY, y, seasons={7.5: 2}, autoregression=1)
    assert_allclose(result.log_likelihood, peer.llf + 6 * FLAT)
    assert_allclose(result.mean["season_7.5"], peer.freq_seasonal[0]["smoothed"], atol=1e-6)
    assert_allclose(result.mean["level"], peer.level["smoothed"], atol=1e-6)


@slow
def test_structural_finds_statsmodels_scales_and_a_cycle():
    y = 0.5 * series(STEPS).cumsum() + series(STEPS, seed=1)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False)
    estimate = fitted(partial(gb.models.structural, slope=False), y)
    assert_allclose([estimate["noise"], estimate["level_drift"]], peer.params**0.5, rtol=2e-3)
    wavy = y + 5 * np.sin(2 * np.pi * np.arange(STEPS) / 11)
    estimate = fitted(
        partial(gb.models.structural, slope=False, cycle=True), wavy, cycle_damping=0.99
    )
    assert_allclose(estimate["cycle_period"], 11, rtol=0.03)


PAIR = np.c_[AR, 0.5 * np.roll(AR, 1) + series(STEPS, seed=2)]


@slow
def test_varmax_matches_statsmodels():
    y = PAIR.copy()
    y[5, 0] = y[9] = np.nan
    ar, ma, root = (
        np.array([[0.5, 0.1], [0.3, -0.2]]),
        np.array([[0.2, 0], [-0.1, 0.4]]),
        np.array([[1, 0], [0.6, 0.8]]),
    )
    peer = sm.tsa.VARMAX(y, order=(1, 1), trend="n").loglike(
        np.r_[ar.ravel(), ma.ravel(), 1, 0.6, 0.8]
    )
    flt = gb.Filter(gb.models.varmax, params={"noise": [1, 1], "correlation": root})
    assert_allclose(flt.log_likelihood(KEY, y, order=(1, 1), ar=ar, ma=ma, mean=0.0), peer)

    peer = sm.tsa.VARMAX(PAIR, order=(1, 0), trend="c").fit(disp=False, maxiter=500)
    estimate = fitted(gb.models.varmax, PAIR)
    assert_allclose(estimate["ar"], peer.coefficient_matrices_var, atol=0.003)
    assert_allclose(estimate.log_likelihood, peer.llf, atol=0.01)


@slow
def test_dynamic_factor_matches_statsmodels_with_ragged_ends():
    y = np.outer(AR, [1, 0.5, -0.8]) + series(STEPS, 3, seed=3)
    y[:10, 0] = y[-4:, 2] = np.nan
    peer = sm.tsa.DynamicFactor(y, k_factors=1, factor_order=2).fit(disp=False, maxiter=500)
    estimate = fitted(partial(gb.models.dynamic_factor, order=2, mean=0.0), y)
    assert_allclose(estimate.log_likelihood, peer.llf, atol=0.01)
    found = np.r_[
        np.abs(estimate["loadings"][:, 0]), estimate["noise"] ** 2, estimate["ar"].ravel()
    ]
    assert_allclose(found, np.r_[np.abs(peer.params[:3]), peer.params[3:]], atol=0.01)


@slow
def test_correlated_walk_matches_statsmodels_on_the_exact_discretisation():
    dt = np.r_[1.0, 0.0, np.random.default_rng(0).exponential(2.0, 58)]
    y = (signal.lfilter([1], [1, -0.8], series(60)) * dt).cumsum() + series(60, seed=1)

    def peer(timescale, speed, noise):
        drift, shocks = (
            np.array([[0, 1], [0, -1 / timescale]]),
            np.diag([0, 2 * speed**2 / timescale]),
        )
        blocks = [
            linalg.expm(x * np.block([[-drift, shocks], [0 * drift, drift.T]]))
            for x in np.roll(dt, -1)
        ]
        model = sm.tsa.statespace.MLEModel(y, 2)
        model["design"], model["obs_cov"], model["selection"] = [[1, 0]], [[noise**2]], np.eye(2)
        model["transition"] = np.stack([x[2:, 2:].T for x in blocks], -1)
        model["state_cov"] = np.stack([x[2:, 2:].T @ x[:2, 2:] for x in blocks], -1)
        model.ssm.initialize_known(np.zeros(2), np.diag([1e8, speed**2]))
        return model.ssm.loglike() + np.log(1e8) / 2 + FLAT

    estimate = fitted(gb.models.correlated_walk, y[:, None], dt)
    best = np.array([estimate[name] for name in ("timescale", "speed", "noise")])
    assert_allclose(estimate.log_likelihood, peer(*best), atol=1e-4)
    assert all(peer(*best * (1 + x)) < peer(*best) for x in np.r_[np.eye(3), -np.eye(3)] / 50)


@slow
@pytest.mark.parametrize("options", [{"divergence": "robust"}, {"noise": gb.Anomalies()}], ids=str)
def test_an_arima_forecast_survives_a_mistyped_reading(options):
    y, model = AR.cumsum(), partial(gb.models.sarimax, order=(1, 1, 1))
    params = {"ar": [0.6], "ma": [0.4], "noise": 1.0}
    clean = gb.Filter(model, params=params).forecast(KEY, 3, y)
    robust = gb.Filter(model, params=params, **options).forecast(
        KEY, 3, y + 60 * (np.arange(STEPS) == STEPS - 3)
    )
    assert np.all(np.abs(robust.mean["y"] - clean.mean["y"]) < clean.std["y"])


@slow
@given(st.integers(0, 1000))
def test_default_priors_give_stationary_coefficients(seed):
    with jax.enable_x64(True):
        free, transform = series(3, seed=seed), biject_to(Stationary(3).support)
        scalar = transform(free)
        assert_allclose(transform.inv(scalar), free)
        volume = np.linalg.slogdet(jax.jacfwd(transform)(free))[1]
        assert_allclose(transform.log_abs_det_jacobian(free, scalar), volume)
        matrices = stationary_matrices(3 * series(2, 2, 2, seed=seed), np.tri(2))
        for coefficients in (scalar[:, None, None], matrices):
            assert np.abs(np.linalg.eigvals(companion(coefficients))).max() < 1
