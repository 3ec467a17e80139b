"""Fits without a gradient, joint filters and online updates, against the posterior on a grid."""

from functools import cache, partial

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from scipy.signal import lfilter

import gbfilter as gb
from tests.support import KEY, H, plane, series, walk

RNG, GRID = np.random.default_rng(0), np.linspace(0.001, 0.999, 500)
Y = lfilter([1], [1, -0.6], RNG.normal(size=120)) + RNG.normal(size=120)


def reverting(y):
    kept = sample("kept", dist.Uniform())

    def step(x, y_t):
        x = sample("x", dist.Normal(kept * x))
        sample("y", dist.Normal(x), obs=y_t)
        return x, None

    scan(step, 0.0, y)


@cache
def on_the_grid():
    """The log likelihood at each value, and the posterior's mean and standard deviation."""
    mean = variance = total = 0.0
    for y in Y:
        mean, variance = GRID * mean, GRID**2 * variance + 1
        total += stats.norm.logpdf(y, mean, np.sqrt(variance + 1))
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
    weights = special.softmax(total)
    return total, weights @ GRID, np.sqrt(np.cov(GRID, aweights=weights, ddof=0))


def test_particles_reach_the_maximum_and_state_their_error():
    estimate = gb.MAP(gb.Filter(reverting, solver=gb.ParticleFilter(300))).run(KEY, Y)
    total, _, std = on_the_grid()
    reached = np.interp(estimate["kept"], GRID, total)
    assert reached > total.max() - 0.2
    assert abs(estimate.log_likelihood - reached) < 4 * estimate.log_likelihood_std < 1
    assert estimate.summary().loc["kept", "std_error"] == pytest.approx(std, rel=0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gbfilter.FilterWarning")
def test_beta_fits_counts_through_outliers():
    def counts(y):
        rate = sample("rate", dist.Uniform(1.0, 100.0))

        def step(_, y_t):
            sample("y", dist.Poisson(rate * sample("luck", dist.Gamma(50.0, 50.0))), obs=y_t)
            return None, None

        scan(step, None, y)

    y = RNG.poisson(10 * RNG.gamma(50, 1 / 50, 80)) + 200.0 * (np.arange(80) % 10 == 0)
    assert gb.MAP(gb.Filter(counts, divergence="beta")).run(KEY, y)["rate"] == pytest.approx(
        10, abs=1.5
    )


@pytest.mark.parametrize("solver", [gb.UKF(), pytest.param(gb.ESRF(1000), marks=pytest.mark.slow)])
def test_a_bounded_parameter_joins_the_state(solver):
    flt, (_, mean, std) = gb.Filter(reverting, solver=solver), on_the_grid()
    assert "'kept' has no value, so it joins the state" in " ".join(str(flt.explain(Y)).split())
    result = flt.run(KEY, Y)
    assert abs(result.mean["kept"] - mean) < std
    assert result.std["kept"] == pytest.approx(std, rel=0.4)


@pytest.mark.slow
def test_updates_reach_the_whole_posterior_from_a_file_too(tmp_path):
    flt, (total, mean, std) = gb.Filter(reverting, keep=[]), on_the_grid()
    sampler = gb.SMC(flt, 1000)
    fit = sampler.run(KEY, Y[:10])
    for end in (11, 12, 13, 60):
        fit = sampler.update(KEY, fit, Y[:end])
    fit.to_netcdf(tmp_path / "fit.nc")
    fit = gb.SMC(flt).update(KEY, az.from_netcdf(tmp_path / "fit.nc"), Y)
    assert_allclose(
        [fit.posterior["kept"].mean(), fit.posterior["kept"].std()], [mean, std], atol=0.2 * std
    )
    assert fit.posterior.attrs["log_evidence"] == pytest.approx(
        special.logsumexp(total, b=1 / len(GRID)), abs=0.2
    )
    with pytest.raises(gb.DataError, match="does not start with the rows"):
        sampler.update(KEY, fit, np.r_[Y[::-1], 0.0])


def test_a_forecast_from_a_state_goes_on_with_the_dates():
    days = pd.date_range("2024-01-01", periods=5)
    for model, y in ((walk, pd.Series(Y[:5], days)), (plane, series(5, np.shape(H)[0]))):
        flt = gb.Filter(model)
        found, expected = flt.forecast(flt.run(KEY, y).state, 3), flt.forecast(KEY, 3, y)
        assert list(found.time) == list(expected.time)
        assert_allclose([found.mean["y"], found.std["y"]], [expected.mean["y"], expected.std["y"]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gbfilter.FilterWarning")
def test_adaptive_inflation_does_as_well_as_dappers_tuned_filter():
    truth = gb.models.simulate(gb.models.lorenz96, KEY, 1500)
    flt = gb.Filter(gb.models.lorenz96, solver=gb.ESRF(28, "adaptive"))
    errors = (flt.run(KEY, truth["y"]).mean["x"] - truth["x"])[500:]
    assert jnp.sqrt(jnp.mean(errors**2, axis=1)).mean() < 1.1 * 0.18


@pytest.mark.slow
def test_an_update_goes_on_through_the_first_gap_of_an_autoregression():
    sampler = gb.SMC(gb.Filter(partial(gb.models.sarimax, order=(1, 0, 0)), keep=[]), 200)
    y, x = np.r_[Y[:22], np.nan, Y[23:25]], series(25)
    fit = sampler.update(KEY, sampler.run(KEY, y[:20], x[:20]), y, x)
    assert_allclose(fit.posterior["ar"], sampler.run(KEY, y, x).posterior["ar"])
