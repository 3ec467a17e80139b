"""Standard errors, residuals, backtests and discrete states, against independent computations."""

import itertools
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import integrate, stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import breakvar_heteroskedasticity_test

import gbfilter as gb
from tests.support import KEY, series, walk

slow = pytest.mark.slow
X = series(400, seed=1)


def regression(y, x):
    noise, drift = sample("noise", dist.HalfNormal(5.0)), sample("drift", dist.HalfNormal(1.0))
    slope = sample("slope", dist.ImproperUniform(dist.constraints.real, (), ()))

    def step(level, row):
        level = sample("level", dist.Normal(level, drift))
        sample("y", dist.Normal(level + slope * row[1], noise), obs=row[0])
        return level, None

    scan(step, 0.0, (y, x))


@slow
def test_the_table_has_least_squares_errors_a_boundary_and_the_coefficient():
    y = 2 * X + np.diff(series(401))  # no level can wander in a differenced series
    estimate = pickle.loads(pickle.dumps(gb.MAP(regression, use_prior=False).run(KEY, y, X)))
    table, slope = estimate.summary(), X @ y / (X @ X)
    noise = np.sqrt(np.sum((y - slope * X) ** 2) / 399)
    assert list(table["on_boundary"]) == [False, True, False]
    expected = [[noise, noise / np.sqrt(2 * 399)], [slope, noise / np.sqrt(X @ X)]]
    assert_allclose(table.loc[["noise", "slope"], ["estimate", "std_error"]], expected, rtol=1e-3)
    assert_allclose(table.loc["noise", "lower"] * table.loc["noise", "upper"], noise**2, rtol=1e-3)
    assert_allclose(estimate.bic - estimate.aic, 3 * (np.log(400) - 2))
    assert_allclose(estimate["slope"], slope, rtol=1e-4)
    assert len(jax.tree.leaves(estimate)) == 2
    assert "AIC" in estimate._repr_html_()


@slow
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_poisson_regression_has_statsmodels_errors_in_any_units(unit):
    def model(y, x):
        level = sample("level", dist.Normal(0.0, 5.0))
        slope = sample("slope", dist.Normal(0.0, 5.0 / unit))

        def step(_, row):
            sample("y", dist.Poisson(jnp.exp(level + slope * row[1])), obs=row[0])
            return None, None

        scan(step, None, (y, x))

    y = np.random.default_rng(0).poisson(np.exp(1 + X / 2))
    peer = sm.GLM(y, sm.add_constant(unit * X), sm.families.Poisson()).fit()
    table = gb.MAP(model, use_prior=False).run(KEY, y, unit * X).summary()
    assert_allclose(table[["estimate", "std_error"]].T, [peer.params, peer.bse], rtol=1e-3)


@slow
def test_sandwich_errors_match_the_scatter_of_robust_fits():
    fit = gb.MAP(
        gb.Filter(regression, divergence="robust", params={"drift": 0.1, "slope": 0.0}),
        num_starts=1,
    )
    rows = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y = 0.1 * rng.normal(size=400).cumsum() + rng.normal(
            0, np.where(rng.random(400) < 0.1, 30, 1)
        )
        rows.append(fit.run(KEY, y, X).summary().loc["noise"])
    table = pd.DataFrame(rows)
    assert_allclose(table["std_error"].mean(), table["estimate"].std(), rtol=0.3)


@slow
def test_a_robust_fit_that_ends_on_a_kink_has_errors_like_the_others():
    model = partial(gb.models.structural, slope=False)
    fit, errors = gb.MAP(gb.Filter(model, divergence="robust"), use_prior=False), []
    for seed in range(30):  # about one in twenty does
        rng = np.random.default_rng(seed)
        y = 0.5 * rng.normal(size=400).cumsum() + rng.normal(size=400)
        y += (rng.random(400) < 0.05) * (np.arange(400) > 1) * 30 * rng.normal(size=400)
        errors.append(fit.run(KEY, y).summary()["std_error"])
    assert np.all(np.abs(np.log2(errors / np.median(errors, axis=0))) < 1)


@slow
def test_a_robust_fit_still_warns_of_confounded_parameters():
    def model(y):
        walk(y, 0.1, jnp.hypot(*sample("noises", dist.HalfNormal(jnp.ones(2)))))

    with pytest.warns(gb.FilterWarning, match="does not determine 'noises'"):
        gb.MAP(gb.Filter(model, divergence="robust"), use_prior=False).run(KEY, X)


def test_trimming_an_outlier_shows_the_autocorrelation_that_it_hid():
    result = gb.Filter(walk).run(KEY, np.r_[np.sin(np.arange(59.0)), 100.0])
    assert result.check().loc[("y", "autocorrelation"), "p_value"] > 0.9
    assert result.check(trim=4).loc[("y", "autocorrelation"), "p_value"] < 0.001


def test_the_checks_are_statsmodels_and_can_be_drawn():
    result = gb.Filter(walk).run(KEY, series(60))
    residuals, table = result.residuals["y"], result.check().loc["y"]
    assert_allclose(
        residuals, (series(60) - result.predicted_mean["y"]) / result.predicted_std["y"]
    )
    expected = [
        acorr_ljungbox(residuals, [10]).iloc[0],
        stats.jarque_bera(residuals),
        breakvar_heteroskedasticity_test(residuals),
    ]
    assert_allclose(table, [tuple(x) for x in expected])
    assert_allclose(result.plot_residuals()[0, 0].lines[0].get_ydata(), residuals)


def test_fitted_terms_take_degrees_of_freedom():
    result = gb.Filter(walk).run(KEY, series(60))
    expected = acorr_ljungbox(result.residuals["y"], [7], model_df=2).iloc[0]
    assert_allclose(result.check(7, fitted=2).iloc[0], expected)
    assert result.check(fitted=12).equals(result.check(15, fitted=12))
    with pytest.warns(gb.FilterWarning, match="more lags than the 2 fitted terms"):
        assert np.isnan(result.check(2, fitted=2)["p_value"].iloc[0])
    with pytest.raises(ValueError, match="`fitted`"):
        result.check(fitted=-1)


@slow
def test_the_terms_of_a_fit_are_counted_and_not_those_that_were_given():
    y, orders = series(60), {"order": (2, 0, 1)}
    estimate = gb.MAP(gb.Filter(gb.models.sarimax, params={"ma": [0.3]})).run(KEY, y, **orders)
    for params, fitted in (estimate, 2), (dict(estimate), 0):
        result = gb.Filter(gb.models.sarimax, params=params).run(KEY, y, **orders)
        expected = acorr_ljungbox(result.residuals["y"], [10], model_df=fitted).iloc[0]
        assert_allclose(result.check().iloc[0], expected)


@slow
def test_quantile_residuals_of_counts_are_standard_normal_only_under_the_right_model():
    y = gb.models.simulate(gb.models.poisson_level, KEY, 500, start_scale=0.01, drift=0.02)["y"]
    flt = gb.Filter(gb.models.poisson_level, solver=gb.Laplace())
    assert stats.kstest(flt.run(KEY, y, drift=0.02).residuals["y"], "norm").pvalue > 0.01
    assert flt.run(KEY, 4 * y, drift=0.02).residuals["y"].std() > 1.5


def autoregression(y, x):
    def step(last, row):
        with plate("series", 2):
            return sample("y", dist.Normal(0.5 * last + row[1]), obs=row[0]), None

    scan(step, jnp.zeros(2), (y, x))


@slow
def test_a_backtest_does_not_see_what_is_fed_back_and_stops_with_its_covariates():
    y, x = series(8, 2), X[:8]
    backtest = gb.Filter(autoregression).backtest(KEY, 2, y, x)
    assert_allclose(backtest.mean["y"][:-2, 1], 0.25 * y[:-2] + (0.5 * x[1:-1] + x[2:])[:, None])
    assert_allclose(backtest.std["y"][3], [[1, 1], [1.25**0.5] * 2])
    assert np.isnan(backtest.mean["y"][-1]).all()

    def lagged(y):
        sample("y", dist.Normal(0.5 * y[:-1]), obs=y[1:])

    with pytest.raises(gb.ModelError, match="own future"):
        gb.Filter(lagged).backtest(KEY, 2, x)


def test_a_backtest_is_a_forecast_from_each_origin_with_its_scores():
    y = pd.Series(series(9), pd.date_range("2024-01-01", periods=9)).drop("2024-01-06")
    flt = gb.Filter(walk)
    backtest, filtered = flt.backtest(KEY, 3, y), flt.run(KEY, y)
    assert backtest.time.equals(y.index)
    assert_allclose(backtest.mean["y"][:, 2], filtered.mean["x"])
    assert_allclose(backtest.std["y"][:, 2] ** 2, filtered.std["x"] ** 2 + 4)
    law, scores = (
        stats.norm(backtest.mean["y"][6, 0], backtest.std["y"][6, 0]),
        backtest.scores(skip=6),
    )
    crps = integrate.quad(
        lambda x: (law.cdf(x) - (x > y.iloc[7])) ** 2, -30, 30, points=[y.iloc[7]]
    )
    assert_allclose(
        scores.loc[1, ["crps", "log_score", "count"]], [crps[0], law.logpdf(y.iloc[7]), 1]
    )
    assert len(backtest.plot()) == 2


def test_probabilities_and_the_likeliest_path_match_the_sum_over_paths():
    moves, y = np.array([[0.8, 0.1, 0.1], [0.3, 0.6, 0.1], [0.05, 0.25, 0.7]]), 1 + 1.5 * series(6)

    def model(y):
        def step(z, y_t):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[z]))
            sample("y", dist.Normal(z), obs=y_t)
            return z, None

        scan(step, sample("first", dist.Categorical(jnp.array([0.2, 0.3, 0.5]))), y)

    paths = np.array(list(itertools.product(range(3), repeat=7)))
    weights = np.prod(moves[paths[:, :-1], paths[:, 1:]] * stats.norm.pdf(y, paths[:, 1:]), axis=1)
    weights *= np.array([0.2, 0.3, 0.5])[paths[:, 0]]
    result, best = gb.Filter(model).smooth(KEY, y), gb.Filter(model).most_likely(KEY, y)
    assert_allclose(
        result.probabilities("z"), np.tensordot(weights / weights.sum(), np.eye(3)[paths[:, 1:]], 1)
    )
    assert [best["first"], *best["z"]] == list(paths[weights.argmax()])
    with pytest.raises(gb.ModelError, match=r"gb\.Forward"):
        gb.Filter(walk).most_likely(KEY, y)


@slow
@pytest.mark.parametrize("skip", [-10, 8, "2018"])
def test_a_backtest_refuses_a_skip_that_is_no_count_of_its_origins(skip):
    with pytest.raises(ValueError, match="`skip`"):
        gb.Filter(walk).backtest(KEY, 2, series(8)).scores(skip=skip)
