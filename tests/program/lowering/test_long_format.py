"""Readings that use a window of the path, against the joint Gaussian written out in full."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import deterministic, factor, plate, sample
from numpyro.infer.util import log_density
from scipy import optimize, stats

import gbfilter as gb
from tests.log_joint import assert_smoothed_exactly
from tests.support import KEY, series

DAYS = 6
DAY = np.array([3, 0, 5, 3, 1, 0, 3, 5, 1, 3, 3, 0, 5])
SHOP = np.arange(len(DAY)) % 2
WALK = np.minimum.outer(np.arange(DAYS), np.arange(DAYS)) + 1.0
BASIS = np.maximum(1 - np.abs(np.linspace(-2, 5, 11)[:, None] - np.arange(DAYS)), 0)
KERNEL = np.array([0.5, 0.3, 0.2])
slow = partial(pytest.param, marks=pytest.mark.slow)


def by_day(y, day):
    level = sample("level", dist.GaussianRandomWalk(1.0, DAYS))
    sample("y", dist.Normal(deterministic("fitted", 2 * level[day]) / 2, 0.5), obs=y)


def exact(matrix, y, noise=0.5):
    """The log likelihood, and the mean of the path."""
    seen = ~np.isnan(y)
    matrix, y = matrix[seen], y[seen]
    cov = matrix @ WALK @ matrix.T + noise**2 * np.eye(len(y))
    return stats.multivariate_normal.logpdf(y, cov=cov), WALK @ matrix.T @ np.linalg.solve(cov, y)


def test_readings_keep_their_order_and_a_new_index_is_never_stale():
    y = series(len(DAY), gaps=[4])
    for day in (DAY, DAY[::-1]):
        result, (evidence, mean) = (
            gb.Filter(by_day).smooth(KEY, y, day),
            exact(np.eye(DAYS)[day], y),
        )
        assert_allclose(result.log_likelihood, evidence)
        assert_allclose(result.mean["level"], mean)
        assert_allclose(result.mean["fitted"], 2 * mean[day])
        assert_allclose(result.mean["y"][4], mean[day[4]])
        assert_allclose(result.observed["y"], y)


@pytest.mark.slow
def test_the_filter_uses_the_readings_so_far_and_exports_them():
    y = series(len(DAY))
    dated = pd.Series(y, pd.Timestamp("2024-01-01") + pd.to_timedelta(DAY, "D"))
    result = gb.Filter(by_day).run(KEY, dated, DAY)
    so_far = [exact(np.eye(DAYS)[DAY], np.where(t >= DAY, y, np.nan))[1][t] for t in range(DAYS)]
    assert_allclose(result.to_frame()["level_mean"], so_far)
    assert_allclose(result.to_frame()["y[0]"].iloc[[0, 2, 3]], [y[1], np.nan, y[0]])
    assert_allclose(result.predicted_mean["y"][DAY == 3], so_far[2])
    assert_allclose(result.cov("fitted"), result.std["fitted"] ** 2)
    assert result.to_arviz(5).posterior_predictive["y"].shape == (2, 5, len(y))


@pytest.mark.parametrize(
    "seen",
    [
        pytest.param(lambda x: BASIS @ x, id="basis"),
        pytest.param(lambda x: jnp.convolve(x, KERNEL)[:DAYS], id="causal"),
        slow(lambda x: x @ BASIS.T, id="transposed"),
        slow(lambda x: x[1::2], id="stride"),
        slow(lambda x: jnp.take(x, DAY), id="take"),
        slow(lambda x: jnp.repeat(x, 3)[:-1], id="repeat"),
        slow(lambda x: 0.3 * x[DAY] + 0.7 * x[np.maximum(DAY - 1, 0)], id="interpolated"),
        slow(lambda x: jnp.convolve(x, KERNEL, "same"), id="centred"),
        slow(lambda x: jnp.convolve(x, KERNEL, "valid"), id="valid"),
        slow(lambda x: jnp.convolve(x, KERNEL), id="full"),
        slow(lambda x: jnp.convolve(x, KERNEL)[DAY], id="delayed_by_day"),
    ],
)
def test_a_window_of_the_path(seen):
    def model(y):
        sample("y", dist.Normal(seen(sample("x", dist.GaussianRandomWalk(1.0, DAYS))), 0.5), obs=y)

    with jax.enable_x64(True):
        matrix = np.asarray(jax.jit(jax.jacfwd(seen))(np.zeros(DAYS)))
    y = series(len(matrix))
    result, (evidence, mean) = gb.Filter(model).smooth(KEY, y), exact(matrix, y)
    assert_allclose(result.log_likelihood, evidence)
    assert_allclose(result.mean["x"], mean)
    assert_allclose(result.observed["y"], y)


@pytest.mark.slow
def test_a_panel_with_regressors():
    def model(y):
        with plate("shops", 2):
            level = sample("level", dist.GaussianRandomWalk(0.4, DAYS))
        shared = jnp.cumsum(sample("shocks", dist.Normal().expand([DAYS])))
        slopes = sample("slopes", dist.Normal().expand([2]))
        mean = level[SHOP, DAY] + shared[DAY] + series(len(y), 2) @ slopes + slopes[SHOP]
        with plate("readings", len(y)):
            sample("y", dist.Normal(mean, 0.5 + SHOP), obs=y)

    y, design = series(len(DAY)), series(len(DAY), 2) + np.eye(2)[SHOP]
    cov = WALK[np.ix_(DAY, DAY)] * (1 + 0.16 * np.equal.outer(SHOP, SHOP)) + design @ design.T
    expected = stats.multivariate_normal.logpdf(y, cov=cov + np.diag((0.5 + SHOP) ** 2))
    assert_allclose(gb.Filter(model).log_likelihood(KEY, y), expected)


@pytest.mark.slow
@pytest.mark.parametrize("as_factor", [False, True])
def test_counts(as_factor):
    def model(y):
        counts = dist.Poisson(jnp.exp(sample("x", dist.GaussianRandomWalk(0.3, DAYS))[DAY]))
        factor("y", counts.log_prob(y)) if as_factor else sample("y", counts, obs=y)

    y = np.arange(len(DAY)) % 3
    paths = 0.3 * np.random.default_rng(0).normal(size=(100_000, DAYS)).cumsum(1)
    expected = np.log(stats.poisson.pmf(y, np.exp(paths[:, DAY])).prod(1).mean())
    flt = gb.Filter(model, solver=gb.ParticleFilter(20_000))
    assert_allclose(flt.log_likelihood(KEY, y), expected, atol=0.05)


@pytest.mark.slow
def test_fitting():
    def model(y, day):
        noise = sample("noise", dist.Uniform(0.01, 5.0))
        level = sample("level", dist.GaussianRandomWalk(1.0, DAYS))
        sample("y", dist.Normal(level[day], noise), obs=y)

    y, matrix = series(len(DAY)), np.eye(DAYS)[DAY]
    best = optimize.minimize_scalar(lambda x: -exact(matrix, y, x)[0], bounds=(0.01, 5.0))
    assert_allclose(gb.MAP(model).run(KEY, y, DAY)["noise"], best.x, rtol=1e-3)
    density = jax.jit(lambda x: log_density(gb.marginalize(model), (y, DAY), {}, {"noise": x})[0])
    assert_allclose(density(0.5), exact(matrix, y)[0] - np.log(4.99), rtol=1e-4)


@pytest.mark.slow
def test_many_series_must_share_their_index():
    y, flt = series(2, len(DAY)), gb.Filter(by_day)
    results = flt.run_many(KEY, y, day=DAY)
    assert_allclose(results.log_likelihood, [exact(np.eye(DAYS)[DAY], row)[0] for row in y])
    assert_allclose(results.observed["y"], y)
    assert_allclose(results[1].observed["y"], y[1])
    with pytest.raises(gb.ModelError, match="differs between series"):
        flt.run_many(KEY, y, np.stack([DAY, DAY[::-1]]))


@pytest.mark.slow
def test_what_is_refused_has_a_remedy():
    y, flt = series(len(DAY)), gb.Filter(by_day)
    with pytest.raises(gb.ModelError, match="traced by JAX"):
        jax.jit(flt.log_likelihood)(KEY, y, DAY)
    total = jax.jit(gb.Filter(partial(by_day, day=DAY)).log_likelihood)(KEY, y)
    assert_allclose(total, exact(np.eye(DAYS)[DAY], y)[0], rtol=1e-4)
    with pytest.raises(gb.ModelError, match="`forecast` cannot add steps"):
        flt.forecast(KEY, 1, y, DAY)
    past = np.where(DAY == 5, np.nan, y)
    result = flt.run(KEY, past, DAY)
    assert_allclose(result.predicted_mean["y"][DAY == 5], exact(np.eye(DAYS)[DAY], past)[1][5])
    with pytest.raises(gb.ModelError, match="`resume` cannot add steps"):
        flt.resume(result.state, y, DAY)


@pytest.mark.parametrize(
    ("seen", "message"),
    [
        (lambda x: np.ones((3, DAYS)) @ x, "spans 6 of"),
        (lambda x: jnp.take(x, np.array([0, 1, DAYS])), "out of range"),
        (lambda x: (sample("gain", dist.Normal()) * BASIS[:3]) @ x, "depends on 'gain'"),
    ],
)
def test_a_read_that_has_no_short_window_is_refused(seen, message):
    def model(y):
        sample("y", dist.Normal(seen(sample("x", dist.GaussianRandomWalk(1.0, DAYS)))), obs=y)

    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(model).explain(series(3))


@pytest.mark.slow
def test_a_season_that_outlasts_the_data_is_not_time():
    def model(y):
        season = sample("season", dist.Normal().expand([7]))
        level = jnp.cumsum(sample("shocks", dist.Normal().expand([len(y)])))
        sample("y", dist.Normal(level + season[: len(y)]), obs=y)

    assert len(gb.Filter(model).run(KEY, series(4)).time) == 4
    assert_smoothed_exactly(model, series(4))
