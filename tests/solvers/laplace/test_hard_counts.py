"""Counts that leave the posterior no mode, and counts too large for float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb
from gbfilter.program.densities.laws import OtherLaw
from tests.support import KEY

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())


def counts(y, start=FLAT, drift=0.05):
    def step(x, y_t):
        x = sample("x", dist.Normal(x, drift))
        sample("y", dist.Poisson(jnp.exp(x)), obs=y_t)
        return x, None

    scan(step, sample("start", start), y)


LAPLACE = gb.Filter(counts, solver=gb.Laplace())


@pytest.mark.slow
def test_zero_counts_from_a_flat_start_have_no_mode():
    zeros, later = np.zeros(6), np.array([0.0, 0, 0, 2, 1, 3])
    for method, y in [(LAPLACE.smooth, zeros), (LAPLACE.run, zeros), (LAPLACE.run, later)]:
        with pytest.warns(gb.FilterWarning, match="no mode, first at step 0.*flat prior"):
            method(KEY, y)
    assert_allclose(LAPLACE.smooth(KEY, later).mean["x"], np.log(later.mean()), atol=0.05)


@pytest.mark.parametrize("size", [3, 150, 100_000, 3_000_000])
def test_the_densities_of_counts_in_float32(size):
    count, twice = np.round(size + size**0.5 * np.array([-1.5, 0, 2])), np.float32(2 * size)
    for law, peer in [
        (dist.Poisson(twice / 2), stats.poisson(size)),
        (dist.Binomial(4 * size, np.float32(0.25)), stats.binom(4 * size, 0.25)),
        (dist.Binomial(2 * size, logits=np.float32(0)), stats.binom(2 * size, 0.5)),
        (dist.NegativeBinomial2(twice / 2, np.float32(8)), stats.nbinom(8, 8 / (8 + size))),
    ]:
        found = OtherLaw(law.expand([3])).pointwise_log_prob(jnp.asarray(count), count >= 0)
        assert_allclose(found, peer.logpmf(count), atol=2e-3)


@pytest.mark.slow
def test_the_mode_of_large_counts_is_found_in_float32():
    rng = np.random.default_rng(6)
    y = rng.poisson(1e5 * np.exp(np.cumsum(0.05 * rng.normal(size=30))))

    def evidence(drift):
        return LAPLACE.log_likelihood(KEY, y, dist.Normal(11.0, 2.0), drift)

    drifts, single = np.geomspace(0.01, 0.3, 12), jax.jit(evidence)
    expected = [evidence(np.array(x)) for x in drifts]
    assert_allclose([single(x) for x in drifts], expected, atol=0.02)
