"""A program with no latent noise has its own density for a likelihood, whatever loop it runs."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from numpyro import deterministic, factor, sample
from numpyro.infer.util import log_density
from scipy import optimize

import gbfilter as gb
from tests.log_joint import assert_smoothed_exactly
from tests.support import KEY, quick_for, series

Y = 1 + 0.3 * series(9)


def decay(rate, steps):
    return odeint(lambda x, t: -rate * x, 2.0, jnp.arange(float(steps)))


def ode(y, rate):
    sample("y", dist.Normal(deterministic("x", decay(rate, len(y))), 0.5), obs=y)


def summed_by_hand(y, rate):
    def step(total, y_t):
        return rate * total + y_t, -((total - y_t) ** 2)

    factor("fit", jax.lax.scan(step, 0.0, y)[1].sum())


def errors_found_first(y, rate):
    errors = jax.lax.scan(lambda error, y_t: (y_t - rate * error,) * 2, 0.0, y)[1]
    sample("errors", dist.Normal(), obs=errors)


def lagged_slices(y, rate):
    sample("first", dist.Normal(0.0, 1 / rate), obs=y[0])
    sample("y", dist.Normal(rate * y[:-1], 0.5), obs=y[1:])


def with_a_prior(body):
    return lambda y: body(y, sample("rate", dist.Uniform(0.01, 2.0)))


def own_likelihood(body, rate):
    with jax.enable_x64(True):
        return float(log_density(body, (jnp.asarray(Y), rate), {}, {})[0])


BODIES = [ode, summed_by_hand, errors_found_first, lagged_slices]


@pytest.mark.parametrize("body", BODIES)
def test_the_likelihood_is_the_programs_own(body):
    result = gb.Filter(with_a_prior(body), params={"rate": 0.4}).run(KEY, Y)
    assert_allclose(result.log_likelihood, own_likelihood(body, 0.4))


def test_an_ode_has_a_forecast_for_each_row_and_skips_gaps():
    y = np.where(np.arange(9) == 3, np.nan, Y)
    result = gb.Filter(with_a_prior(ode), params={"rate": 0.4}).run(KEY, y)
    assert_allclose(result.predicted_mean["y"], 2 * np.exp(-0.4 * np.arange(9)), rtol=1e-5)
    assert_allclose(result.mean["x"], result.predicted_mean["y"])
    assert result.diagnostics["log_predictive"][3] == 0


@pytest.mark.parametrize("body", quick_for(BODIES, lambda body: body is errors_found_first))
def test_a_fit_finds_the_maximum(body):
    best = optimize.minimize_scalar(lambda x: -own_likelihood(body, x), bounds=(0.01, 2.0)).x
    assert_allclose(gb.MAP(with_a_prior(body)).run(KEY, Y)["rate"], best, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("body", [ode, summed_by_hand])
def test_a_sampler_has_the_mean_found_by_quadrature(body):
    grid = np.linspace(0.01, 2.0, 100)
    with jax.enable_x64(True):
        logs = jax.vmap(lambda rate: log_density(body, (Y, rate), {}, {})[0])(grid)
        weights = np.asarray(jax.nn.softmax(logs))
    draws = gb.SMC(with_a_prior(body), 500).run(KEY, Y).posterior["rate"].values
    assert abs(draws.mean() - weights @ grid) < 0.25 * draws.std()


@pytest.mark.slow
def test_a_recursion_may_be_a_covariate_of_a_latent_path():
    def model(y):
        level = sample("level", dist.GaussianRandomWalk(0.3, len(y)))
        sample("y", dist.Normal(level + decay(0.4, len(y)), 0.5), obs=y)

    assert_smoothed_exactly(model, Y)


def test_a_lag_that_is_a_slice_cannot_be_doubted_or_forecast_and_says_so():
    flt = gb.Filter(with_a_prior(lagged_slices), params={"rate": 0.4}, divergence="robust")
    with pytest.warns(gb.FilterWarning, match="step 3 was rejected, but the data of 'y'"):
        flt.run(KEY, Y + 50 * (np.arange(9) == 4))
    with pytest.raises(gb.DataError, match="reads the data of 'y' as an input"):
        flt.forecast(KEY, 3, Y)
