import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gbfilter as gb
from tests.grid import GRID, grid_filter
from tests.support import KEY, one_state, series, walk

BETA = 0.3


def from_density(density, integral, prior):
    typical = np.exp(prior @ np.log(integral))
    return np.exp((density**BETA / BETA - integral / (1 + BETA)) / typical)


def normal(y, mean, scale, prior):
    integral = (2 * np.pi * scale**2) ** (-BETA / 2) / np.sqrt(1 + BETA)
    return from_density(stats.norm.pdf(y, mean, scale), integral, prior)


def gaussian(y, prior):
    return normal(y, GRID, np.ones_like(GRID), prior)


def volatility(y, prior):
    return normal(y, 0, np.exp(GRID / 2), prior)


def binomial(y, prior):
    table = stats.binom.pmf(np.arange(21)[:, None], 20, 1 / (1 + np.exp(-GRID)))
    return from_density(table[y], (table ** (1 + BETA)).sum(0), prior)


@pytest.mark.parametrize(
    ("observe", "likelihood", "y", "count"),
    [
        (dist.Normal, gaussian, [1, 50, None, 2], 20_000),
        (lambda x: dist.Normal(0, jnp.exp(x / 2)), volatility, [1, 0.2, 3], 20_000),
        # The last posterior reaches far into the prior's tail, which takes many particles.
        pytest.param(
            lambda x: dist.Binomial(20, logits=x),
            binomial,
            [12, 15, 0],
            400_000,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["gaussian", "volatility", "binomial"],
)
def test_matches_a_grid(observe, likelihood, y, count):
    flt = gb.Filter(
        one_state(observe=observe), divergence=gb.Beta(BETA), solver=gb.ParticleFilter(count)
    )
    result, (mean, std, _) = flt.run(KEY, y), grid_filter(y, likelihood)
    assert_allclose(result.mean["x"], mean, atol=0.06)
    assert_allclose(result.std["x"], std, atol=0.06)


def test_units_change_nothing_and_an_outlier_is_distrusted():
    y, flt = np.array([1.0, 100.0, 2.0]), gb.Filter(walk, divergence="beta")
    base, scaled = flt.run(KEY, y, 1.0, 1.0, 1.0), flt.run(KEY, 1e6 * y, 1e6, 1e6, 1e6)
    assert_allclose(scaled.mean["x"] / 1e6, base.mean["x"])
    assert base.diagnostics["weight"][1] < 1e-6 < 0.7 < base.diagnostics["weight"][0]


def test_kalman_says_that_its_update_is_not_exact():
    assert not gb.Filter(walk, solver=gb.Kalman(), divergence="beta").explain(np.ones(3)).exact


def test_many_clean_sensors_are_trusted():
    flt = gb.Filter(walk, divergence="beta", solver=gb.ParticleFilter(1000))
    weight = flt.run(KEY, 7 * series(20, 50), r=7.0).diagnostics["weight"]
    assert 0.7 < weight.mean() < 1.3
