"""A reading that is fed back stands for the value that its site returns."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb

KEY = jax.random.key(0)
Y = np.array([0.3, -0.2, 0.9, 0.4, 1.1, 0.2])
GAPPED = np.where(np.arange(6) == 2, np.nan, Y)


def observe(last, reading=None):
    return numpyro.sample("y", dist.Normal(0.7 * last, 0.5), obs=reading)


def scanned(y):
    def step(last, y_t):
        observe(last, y_t)
        return y_t, None

    scan(step, 0.0, y)


def indexed(y):
    def step(last, t):
        observe(last, y[t])
        return y[t], None

    scan(step, 0.0, jnp.arange(len(y)))


def counted(y):
    def step(carry, y_t):
        last, t = carry
        change = y[t] - last
        observe(last, y_t)
        return (last + change, t + 1), None

    scan(step, (0.0, 0), y)


def conditioned(y, future=0):
    def step(last, t):
        observe(last)
        return y[t], None

    with numpyro.handlers.condition(data={"y": y}):
        scan(step, 0.0, jnp.arange(len(y) + future))


def log_density(y):
    lags = np.subtract.outer(np.arange(len(y)), np.arange(len(y)))
    root = (0.5 * np.tril(0.7**lags))[~np.isnan(y)]
    return stats.multivariate_normal.logpdf(y[~np.isnan(y)], cov=root @ root.T)


@pytest.mark.parametrize("model", [scanned, indexed, counted, conditioned])
def test_a_gap_is_latent(model):
    assert_allclose(gb.Filter(model).log_likelihood(KEY, GAPPED), log_density(GAPPED))
    assert "Direct" in str(gb.Filter(model).explain(Y))


@pytest.mark.slow
@pytest.mark.parametrize("model", [scanned, indexed, counted, conditioned])
def test_a_forecast_needs_no_inputs(model):
    result = gb.Filter(model).forecast(KEY, 3, Y)
    assert_allclose(result.mean["y"], Y[-1] * 0.7 ** np.arange(1, 4))
    assert_allclose(result.std["y"], 0.5 * np.sqrt(np.cumsum(0.49 ** np.arange(3))))


@pytest.mark.slow
def test_a_programs_own_future():
    result = gb.Filter(conditioned).run(KEY, Y, future=3)
    assert_allclose(result.predicted_mean["y"][6:], Y[-1] * 0.7 ** np.arange(1, 4))


@pytest.mark.slow
@pytest.mark.parametrize("model", [scanned, indexed, counted, conditioned])
def test_a_stream_takes_a_gap(model):
    flt = gb.Filter(model)
    first = flt.run(KEY, GAPPED[:2])
    rest = flt.resume(first.state, GAPPED[2:])
    scores = [result.diagnostics["log_predictive"].sum() for result in (first, rest)]
    assert_allclose(sum(scores), log_density(GAPPED))


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["isnan", "nan_to_num", "mask"])
def test_a_programs_own_rule_for_gaps_stands(rule):
    def model(y, present):
        def step(last, row):
            y_t, seen = row
            observe(last, y_t)
            if rule == "nan_to_num":
                return jnp.nan_to_num(y_t), None
            return jnp.where(seen if rule == "mask" else ~jnp.isnan(y_t), y_t, 0.0), None

        scan(step, 0.0, (y, present))

    result = gb.Filter(model).run(KEY, GAPPED, ~np.isnan(GAPPED))
    assert_allclose(result.predicted_mean["y"][1:], 0.7 * np.nan_to_num(GAPPED[:-1]))
    assert_allclose(result.predicted_std["y"], 0.5)


def test_another_row_is_not_the_sites_own():
    def model(y):
        def step(last, t):
            observe(last, y[t])
            return y[t // 2], None

        scan(step, 0.0, jnp.arange(len(y)))

    expected = stats.norm.logpdf(Y, 0.7 * np.r_[0, Y[np.arange(5) // 2]], 0.5).sum()
    assert_allclose(gb.Filter(model).log_likelihood(KEY, Y), expected)
