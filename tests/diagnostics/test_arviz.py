"""The exported `log_likelihood`, against SciPy's densities and against leaving data out."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import gbfilter as gb
from tests.support import KEY, R, one_state, walk

Y = np.array([0.3, -0.6, np.nan, 1.2, 1.1])
SEEN = ~np.isnan(Y)
PAIRS = np.array([[0.3, 1.0], [np.nan, -0.4], [np.nan, np.nan], [1.9, 0.7]])


def walk_evidence(y, noise):
    steps = np.flatnonzero(~np.isnan(y))
    cov = np.minimum.outer(steps, steps) + 1 + noise**2 * np.eye(len(steps))
    return stats.multivariate_normal(cov=cov).logpdf(y[steps])


def each_left_out(y):
    return np.where(np.eye(len(y), dtype=bool), np.nan, y)[~np.isnan(y)]


def elpd(data, **options):
    found = az.loo(data, **options)
    return found.elpd_loo if az.__version__.startswith("0.") else found.elpd


def test_loo_leaves_each_observation_out_after_netcdf(tmp_path):
    y = pd.Series(Y, pd.date_range("2024-01-01", periods=len(Y)))
    result = gb.Filter(one_state(lambda x: dist.Normal(x), lambda x: dist.Normal(x, 2))).smooth(
        KEY, y
    )
    result.to_arviz(2000).to_netcdf(tmp_path / "draws.nc")
    data = az.from_netcdf(tmp_path / "draws.nc")
    assert_array_equal(data.log_likelihood["time"], y.index[SEEN])
    assert_allclose(
        data.log_likelihood["y"], stats.norm.logpdf(Y, data.posterior["x"], 2)[..., SEEN]
    )
    expected = sum(walk_evidence(Y, 2) - walk_evidence(rest, 2) for rest in each_left_out(Y))
    assert_allclose(elpd(data), expected, atol=0.1)
    assert not hasattr(data, "sample_stats")
    for name, values in result.diagnostics.items():
        assert_array_equal(data.diagnostics[name], values)


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [False, True])
def test_a_correlated_vector_is_one_observation(heavy):
    def sensor(x):
        if heavy:
            return dist.MultivariateStudentT(4.0, x * jnp.ones(2), np.linalg.cholesky(R))
        return dist.MultivariateNormal(x * jnp.ones(2), R)

    data = gb.Filter(one_state(observe=sensor)).smooth(KEY, PAIRS).to_arviz(3)
    assert_array_equal(data.log_likelihood["time"], [0, 1, 3])
    for step in 0, 1, 3:
        seen = ~np.isnan(PAIRS[step])
        cov = R[seen][:, seen]
        law = stats.multivariate_t(shape=cov, df=4) if heavy else stats.multivariate_normal(cov=cov)
        errors = PAIRS[step, seen] - data.posterior["x"].values[0, :, step, None]
        assert_allclose(data.log_likelihood["y"].sel(time=step)[0], law.logpdf(errors), rtol=1e-6)


@pytest.mark.slow
def test_the_sites_of_a_plate_with_gaps_of_their_own(tmp_path):
    counts = np.array([[1, 0], [2, 1], [0, 3], [1, 1]])

    def model(y, counts):
        def step(x, row):
            with numpyro.plate("series", 2):
                x = sample("x", dist.Normal(x, 0.3))
                sample("y", dist.StudentT(5.0, x, 2.0), obs=row[0])
                with handlers.scale(scale=0.5):
                    sample("count", dist.Poisson(jnp.exp(x)), obs=row[1])
            return x, None

        scan(step, jnp.zeros(2), (y, counts))

    result = gb.Filter(model, solver=gb.ParticleFilter(2000)).smooth(KEY, PAIRS, counts)
    result.to_arviz(500).to_netcdf(tmp_path / "draws.nc")
    data = az.from_netcdf(tmp_path / "draws.nc")
    x, densities, seen = data.posterior["x"].values, data.log_likelihood, ~np.isnan(PAIRS)
    assert densities["count"].dims == ("chain", "draw", "time", "count_dim_0")
    assert_allclose(densities["count"], 0.5 * stats.poisson.logpmf(counts, np.exp(x)))
    assert_allclose(densities["y"], stats.t.logpdf(PAIRS, 5, x, 2)[:, :, seen], rtol=1e-6)
    assert_array_equal(densities["y_observation_time"], np.nonzero(seen)[0])
    assert_array_equal(densities["y_observation_dim_0"], np.nonzero(seen)[1])
    assert np.isfinite(elpd(data, var_name="y"))


@pytest.mark.slow
def test_a_scaled_site_has_its_term_of_the_log_joint():
    def model(y):
        def step(x, y_t):
            x = sample("x", dist.Normal(x))
            with handlers.scale(scale=0.5):
                sample("y", dist.Normal(x, jnp.array([1.0, 2.0])).to_event(1), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    data = gb.Filter(model).run(KEY, PAIRS).to_arviz(3)
    terms = stats.norm.logpdf(PAIRS, data.posterior["x"].values[..., None], [1, 2])
    assert_allclose(data.log_likelihood["y"], 0.5 * np.nansum(terms, -1)[..., [0, 1, 3]])


@pytest.mark.slow
def test_there_is_no_density_under_a_noise_rule_or_in_a_forecast():
    learned = gb.Filter(walk, noise=gb.SwitchingOutliers()).run(KEY, Y)
    for result in learned, gb.Filter(walk).forecast(KEY, 2, Y):
        data = result.to_arviz(5)
        assert not hasattr(data, "log_likelihood")
        assert set(data.diagnostics.data_vars) == set(result.diagnostics)


@pytest.mark.slow
def test_loo_of_a_fit_that_keeps_no_path():
    def model(y):
        noise = sample("noise", dist.Uniform(1.5, 4.0))
        sample("gauge", dist.Normal(noise, 1.0), obs=2.0)
        one_state(observe=lambda x: dist.Normal(x, noise))(y)

    def evidence(y):
        grid = np.linspace(1.5, 4.0, 100)
        return special.logsumexp([walk_evidence(y, x) for x in grid] + stats.norm.logpdf(2, grid))

    fit = gb.SMC(gb.Filter(model, keep=[]), 3000).run(KEY, Y)
    expected = sum(evidence(Y) - evidence(rest) for rest in each_left_out(Y))
    assert_allclose(elpd(fit, var_name="y"), expected, atol=0.1)
    assert_allclose(fit.log_likelihood["gauge"], stats.norm.logpdf(2, fit.posterior["noise"]))


def test_loo_pit_through_a_gap_is_the_rank_given_the_rest():
    flt = gb.Filter(one_state(lambda x: dist.Normal(x), lambda x: dist.Normal(x, 2)))
    data = flt.smooth(KEY, Y).to_arviz(2000)
    found = az.loo_pit(data, y="y") if az.__version__.startswith("0.") else az.loo_pit(data)["y"]
    steps = np.flatnonzero(SEEN)
    precision = np.linalg.inv(np.minimum.outer(steps, steps) + 1 + 4 * np.eye(len(steps)))
    expected = stats.norm.cdf(precision @ Y[SEEN] / np.diag(precision) ** 0.5)
    assert_allclose(found, expected, atol=0.04)
    assert_array_equal(data.predictions["y"][..., SEEN], data.posterior_predictive["y"])


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(range(2000, 2005), dtype="Int64"),
        pd.Index(np.arange(5) / 2, dtype="Float64"),
        pd.CategoricalIndex(range(5)),
        pd.Index(list("abcde"), dtype="string"),
        pd.Index(pd.date_range("2024", periods=5).date),
        pd.date_range("2024", periods=5, tz="Asia/Tokyo"),
        pd.period_range("2024", periods=5, freq="M"),
        pd.interval_range(0, 5),
        pd.MultiIndex.from_product([[2024], range(1, 6)], names=["year", "month"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_can_be_stored(index, tmp_path):
    data = gb.Filter(walk).smooth(KEY, pd.Series(Y, index)).to_arviz(2)
    data.to_netcdf(tmp_path / "draws.nc")
    stored = az.from_netcdf(tmp_path / "draws.nc").posterior["time"].values
    assert_array_equal(stored, data.posterior["time"].values)
    assert len(set(stored)) == len(index)


@pytest.mark.slow
def test_a_fit_under_scope_is_exported_and_forecasts():
    def model(y):
        noise = sample("noise", dist.Uniform(1.5, 4.0))
        one_state(observe=lambda x: dist.Normal(x, noise))(y)

    sampler = gb.SMC(handlers.scope(model, "north"), 20)
    fit = sampler.run(KEY, Y)
    name = "north/noise" if az.__version__.startswith("0.") else "north.noise"
    ahead = sampler.forecast(KEY, 1, fit, Y)
    variance = ahead.std["north/x"] ** 2 + np.mean(fit.posterior[name].values ** 2)
    assert_allclose(ahead.std["north/y"] ** 2, variance)
