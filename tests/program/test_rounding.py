"""Continuous-time models over intervals that are zero, or are lost in rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb
from tests.support import KEY

INTERVALS = np.array([0.0, 0.7, 0.0, 1e-9, 1.3, 1e-5, 0.002, 0.4])
TIMES, Y = np.cumsum(INTERVALS), np.random.default_rng(3).normal(size=8)


def evidence(kernel, y=Y, noise=0.5):
    return stats.multivariate_normal(cov=kernel + noise**2 * np.eye(len(y))).logpdf(y)


@pytest.mark.parametrize("root", [jnp.sqrt, lambda x: x**0.5], ids=["sqrt", "power"])
def test_the_gradient_passes_through_intervals_of_zero(root):
    def brownian(y, dt, variance):
        def step(x, row):
            x = sample("x", dist.Normal(x, root(variance * row[1])))
            sample("y", dist.Normal(x, 0.5), obs=row[0])
            return x, None

        scan(step, 0.0, (y, dt))

    with jax.enable_x64():
        slope = jax.grad(lambda v: gb.Filter(brownian).log_likelihood(KEY, Y, INTERVALS, v))(2.0)
    up, down = (evidence((2 + h) * np.minimum.outer(TIMES, TIMES)) for h in (1e-5, -1e-5))
    assert float(slope) == pytest.approx((up - down) / 2e-5, rel=1e-6)


def matern(y, dt, rate, size, excess):
    """Smoothness 5/2, with all the steps' matrices made before the scan."""
    drift = jnp.array([[0, 1, 0], [0, 0, 1], [-(rate**3), -3 * rate**2, -3 * rate]])
    third, nilpotent = rate**2 / 3, (drift + rate * jnp.eye(3)) * dt[:, None, None]
    settled = size**2 * jnp.array([[1, 0, -third], [0, third, 0], [-third, 0, rate**4]])
    moves = jnp.exp(-rate * dt)[:, None, None] * (
        jnp.eye(3) + nilpotent + nilpotent @ nilpotent / 2
    )
    noises = settled - (1 + excess) * moves @ settled @ moves.mT

    def step(x, row):
        x = sample("x", dist.MultivariateNormal(row[1] @ x, (row[2] + row[2].T) / 2))
        sample("y", dist.Normal(x[0], 0.5 * size), obs=row[0])
        return x, None

    scan(step, sample("x0", dist.MultivariateNormal(jnp.zeros(3), settled)), (y, moves, noises))


@given(st.floats(-6, 1), st.floats(-6, 6), st.floats(-4, 4))
def test_a_difference_of_covariances_is_taken_in_any_units(log_rate, log_size, log_time):
    rate, size, time = 10.0 ** np.array([log_rate, log_size, log_time])
    arguments = size * Y, time * INTERVALS, np.array(rate / time), np.array(size), np.array(0.0)
    lags = rate * np.abs(TIMES[:, None] - TIMES)
    expected = evidence(size**2 * (1 + lags + lags**2 / 3) * np.exp(-lags), size * Y, 0.5 * size)
    assert gb.Filter(matern).log_likelihood(KEY, *arguments) == pytest.approx(expected, abs=1e-6)


def test_a_difference_that_is_negative_beyond_rounding_is_refused():
    with pytest.raises(gb.ModelError, match="'x' has an invalid spread"):
        gb.Filter(matern).log_likelihood(KEY, Y, INTERVALS, *map(np.array, (1.0, 1.0, 1e-7)))
