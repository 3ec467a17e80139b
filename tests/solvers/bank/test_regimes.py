"""A switching regime and a Student-t transition, against sums over regimes and a fine grid."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats
from scipy.special import logsumexp, softmax

import gbfilter as gb
from gbfilter.numerics.mixing import student_scales
from tests.support import KEY, assert_splits, one_state, series

MOVES, SCALES = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.2, 2.0])
Y = np.array([0.1, -0.4, 3.0, np.nan, 5.5, 5.0, 5.2])


def switching(y):
    def step(carry, y_t):
        z = sample("z", dist.Categorical(jnp.asarray(MOVES)[carry[0]]))
        x = sample("x", dist.Normal(carry[1] + z, jnp.asarray(SCALES)[z]))
        sample("y", dist.Normal(x, 0.5), obs=y_t)
        return (z, x), None

    scan(step, (sample("first", dist.Categorical(jnp.array([0.6, 0.4]))), 0.0), y)


@pytest.mark.slow
def test_a_regime_matches_the_sum_over_its_paths():
    seen, after = ~np.isnan(Y), np.tri(len(Y))
    paths = np.array(list(itertools.product(range(2), repeat=len(Y) + 1)))
    log_joint, means = [], []
    for path in paths:
        prior, cov = after @ path[1:], after * SCALES[path[1:]] ** 2 @ after.T
        total = cov[np.ix_(seen, seen)] + 0.25 * np.eye(seen.sum())
        chance = (0.6, 0.4)[path[0]] * MOVES[path[:-1], path[1:]].prod()
        log_joint.append(
            np.log(chance) + stats.multivariate_normal.logpdf(Y[seen], prior[seen], total)
        )
        means.append(prior + cov[:, seen] @ np.linalg.solve(total, (Y - prior)[seen]))
    flt, weights = gb.Filter(switching), softmax(log_joint)
    assert flt.explain(Y).solver == gb.GaussianSum()
    result = flt.smooth(KEY, Y)
    assert_allclose(result.log_likelihood, logsumexp(log_joint), atol=0.03)
    assert_allclose(result.mean["x"], weights @ means, atol=0.05)
    assert_allclose(np.r_[result.mean["first"], result.mean["z"]], weights @ paths, atol=0.04)
    assert_splits(flt, [3], Y)


@pytest.mark.parametrize("sensor", [None, pytest.param(4.0, marks=pytest.mark.slow)])
def test_a_student_transition_matches_a_grid(sensor):
    y = series(12) + 8 * (np.arange(12) > 5)
    grid = np.linspace(-15, 25, 2001)
    belief, evidence, means = 1.0 * (np.abs(grid) < 1e-9), 0.0, []
    move, error = stats.t.pdf(grid[:, None], 3, grid, 0.3) * 0.02, stats.t(sensor or 1e9)
    for reading in y:
        belief = move @ belief * error.pdf(reading - grid)
        evidence, belief = evidence + np.log(belief.sum()), belief / belief.sum()
        means.append(belief @ grid)
    observe = dist.Normal if sensor is None else lambda x: dist.StudentT(sensor, x)
    flt = gb.Filter(one_state(lambda x: dist.StudentT(3.0, x, 0.3), observe))
    assert flt.explain(y).solver == gb.GaussianSum()
    result = flt.run(KEY, y)
    assert_allclose(result.log_likelihood, evidence, atol=0.2)
    assert_allclose((result.mean["x"] - means) / result.std["x"], 0, atol=0.1)


@pytest.mark.parametrize("df", [1.0, 2.0, 3.0, 8.0, 100.0])
def test_the_scales_add_up_to_a_student_t(df):
    log_scales, log_weights = map(np.asarray, student_scales(jnp.asarray(df)))
    x = stats.t.ppf(np.linspace(0.5, 0.99, 50), df)[:, None]
    density = stats.norm.pdf(x, scale=np.exp(log_scales / 2)) @ np.exp(log_weights)
    assert_allclose(density, stats.t.pdf(x[:, 0], df), rtol=0.1)


@pytest.mark.slow
def test_a_long_forecast_keeps_the_unlikely_regimes():
    moves, steps = np.array([[0.99, 0.01], [0.1, 0.9]]), 100

    def model(y):
        def step(carry, y_t):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[carry[0]]))
            x = sample("x", dist.Normal(carry[1] + 2 * z, 0.3))
            sample("y", dist.Normal(x, 1.0), obs=y_t)
            return (z, x), None

        scan(step, (0, 0.0), y)

    result = gb.Filter(model).run(KEY, np.r_[0.0, np.full(steps, np.nan)])
    first = float(result.mean["z"][0])
    chances = [
        (np.array([1 - first, first]) @ np.linalg.matrix_power(moves, k))[1]
        for k in range(1, steps + 1)
    ]
    assert_allclose(result.mean["z"][1:], chances, rtol=1e-4)
    assert_allclose(result.mean["x"][1:], result.mean["x"][0] + 2 * np.cumsum(chances), rtol=1e-4)


def test_a_regime_and_an_outlier_flag_under_the_ukf_match_the_sum_over_both():
    def model(y):
        def step(x, y_t):
            z = sample("z", dist.Categorical(jnp.array([0.6, 0.4])))
            wild = sample("wild", dist.Bernoulli(0.1))
            x = sample("x", dist.Normal(jnp.sin(x) + z, 1.0))
            sample("y", dist.Normal(x, jnp.where(wild, 10.0, 1.0)), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    densities = stats.norm.pdf(3.0, [[0], [1]], np.sqrt([2, 101]))
    found = gb.Filter(model, solver=gb.GaussianSum(4)).log_likelihood(KEY, [3.0])
    assert_allclose(found, np.log([0.6, 0.4] @ densities @ [0.9, 0.1]), rtol=1e-6)
