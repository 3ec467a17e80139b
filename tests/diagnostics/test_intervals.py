"""Quantiles against closed forms, and the warning when intervals cannot be trusted."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gbfilter as gb
from gbfilter.diagnostics.results.quantiles import of_gaussians
from gbfilter.engine.checks.intervals import unreliable_intervals
from tests.support import KEY, one_state, series

LEVELS, WALK = np.array([0.05, 0.5, 0.95]), one_state(lambda x: dist.Normal(x, 0.3))
LEVEL = partial(gb.models.local_level, drift=dist.HalfNormal(2.0), noise=dist.HalfNormal(5.0))


def walk(steps, seed=0):
    return 0.3 * series(steps, seed=seed).cumsum() + series(steps, seed=seed + 1)


@given(st.integers(0, 1000), st.integers(1, 6))
def test_a_mixtures_quantiles_invert_its_distribution_function(seed, count):
    means, stds = series(count, 2, seed=seed), np.exp(series(count, 2, seed=seed + 1))
    found = of_gaussians(means, stds, LEVELS)
    assert_allclose(stats.norm.cdf(found[:, None], means, stds).mean(axis=1).T, [LEVELS] * 2)


def test_particles_give_the_kalman_filters_quantiles():
    exact, found = (
        gb.Filter(WALK, solver=s).run(KEY, walk(6)) for s in (None, gb.ParticleFilter())
    )
    assert_allclose(
        exact.quantile("x", LEVELS),
        stats.norm.ppf(LEVELS[:, None], exact.mean["x"], exact.std["x"]),
    )
    columns = ["x_q0.05", "x_q0.95", "y_predicted_q0.05", "y_predicted_q0.95"]
    assert_allclose(found.to_frame(LEVELS)[columns], exact.to_frame(LEVELS)[columns], atol=0.08)
    with pytest.raises(ValueError, match="between 0 and 1"):
        exact.quantile("x", 95)


@pytest.mark.slow
def test_counts_get_counts_and_their_own_scores():
    model = one_state(lambda x: dist.Normal(0 * x, 1e-3), lambda x: dist.Poisson(2 * jnp.exp(x)))
    flt, law = gb.Filter(model, solver=gb.Laplace()), stats.poisson(2)
    y = law.rvs(200, random_state=0).astype(float)
    assert flt.forecast(KEY, 1, y).quantile("y", [0.1, 0.5, 0.9])[:, 0].tolist() == [0, 2, 4]
    scores, counts = flt.backtest(KEY, 1, y).scores(prob=0.8).loc[1], np.arange(30)
    assert scores["cover"] == pytest.approx(np.mean(y[1:] <= 4), abs=0.01)
    assert scores["crps"] == pytest.approx(
        np.sum((law.cdf(counts) - (counts >= y[1:, None])) ** 2, 1).mean(), rel=0.02
    )


@pytest.mark.slow
def test_a_forecast_under_anomalies_allows_for_more_of_them():
    y = walk(400) + 40 * series(400, seed=5) * (np.random.default_rng(3).random(400) < 0.15)
    ahead = gb.Filter(WALK, noise=gb.Anomalies()).forecast(KEY, 2, y)
    assert np.all(ahead.std["y"] < 2)
    assert np.all(np.diff(ahead.quantile("y", [0.02, 0.98]), axis=0) > 15)


def test_a_fits_forecast_of_white_noise_is_students():
    y, fit = (
        series(8),
        gb.MAP(
            partial(
                gb.models.local_level, drift=0.0, start_scale=0.0, noise=dist.LogNormal(0.0, 30.0)
            )
        ),
    )
    found = fit.forecast(KEY, 1, fit.run(KEY, y), y).quantile("y", 0.95)
    assert found[0] == pytest.approx(stats.t.ppf(0.95, 8) * np.sqrt(np.mean(y**2)), rel=0.06)


@pytest.mark.slow
def test_a_scale_that_is_estimated_at_zero_still_widens_the_forecast():
    y, fit = np.tile([1.0, -1.0], 10), gb.MAP(LEVEL)
    estimate = fit.run(KEY, y)
    assert estimate["drift"] < 1e-3
    known = gb.Filter(LEVEL, params=estimate).forecast(KEY, 50, y).std["y"][-1]
    assert 1.1 * known < fit.forecast(KEY, 50, estimate, y).std["y"][-1] < 3 * known


def test_an_outlier_at_the_start_does_not_sway_a_robust_fit():
    fit, y = gb.MAP(gb.Filter(LEVEL, divergence="robust")), walk(300)
    with pytest.warns(gb.FilterWarning, match="between steps 0 and"):  # the filter believes it
        dirty = fit.run(KEY, np.r_[22.0, y[1:]])
    assert dirty["drift"] == pytest.approx(fit.run(KEY, y)["drift"], rel=0.05)


def test_lasting_or_large_errors_draw_a_warning_whose_remedy_works():
    flt, y = gb.Filter(one_state(lambda x: dist.Normal(x, 0.03))), np.repeat(series(200), 5)
    with pytest.warns(
        gb.FilterWarning, match=r"intervals.*'y'.*correlation.*one observation in \d"
    ):
        flt.run(KEY, y)
    flt.run(KEY, np.where(np.arange(1000) % 6, np.nan, y))
    with pytest.warns(gb.FilterWarning, match="intervals.*times as large"):
        flt.run(KEY, 10 * series(1000))


def test_residuals_of_a_true_model_draw_none():
    for seed in range(1000):
        residuals = series(50, seed=seed)
        assert not unreliable_intervals({"y": residuals}, {"y": 0.0}, {"y": np.ones(50)})


def test_lasting_residuals_that_are_tiny_draw_none():
    def warning(size):
        return unreliable_intervals({"y": np.full(60, size)}, {"y": 0.0}, {"y": np.ones(60)})

    assert warning(0.5)
    assert not warning(0.1)
