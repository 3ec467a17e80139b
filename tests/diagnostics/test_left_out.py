"""Where readings are fed back, the exported densities are still those given all other readings."""

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan
from scipy import linalg, stats

import gbfilter as gb
from tests.support import KEY

Y = np.random.default_rng(0).normal(size=(12, 2))
GAPPED = np.where(np.arange(12) == 4, np.nan, Y[:, 0])


def given_the_rest(y, covariance, own):
    """The Gaussian distribution of the entries `own`, given all others that are present."""
    rest = np.setdiff1d(np.flatnonzero(~np.isnan(y)), own)
    gain = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[np.ix_(rest, own)]).T
    spread = covariance[np.ix_(own, own)] - gain @ covariance[np.ix_(rest, own)]
    return stats.multivariate_normal(gain @ y[rest], spread)


def test_an_autoregression_through_a_gap():
    flt = gb.Filter(gb.models.sarimax, params={"ar": [0.8], "noise": 0.6})
    data = flt.smooth(KEY, GAPPED, order=(1, 0, 0)).to_arviz(2000)
    seen = np.flatnonzero(~np.isnan(GAPPED))
    laws = [given_the_rest(GAPPED, linalg.toeplitz(0.8 ** np.arange(12)), [t]) for t in seen]
    scores = [law.logpdf(y) for law, y in zip(laws, GAPPED[seen], strict=True)]
    ranks = [law.cdf(y) for law, y in zip(laws, GAPPED[seen], strict=True)]
    loo = az.loo(data, pointwise=True)
    if az.__version__.startswith("0."):
        found = loo.loo_i, az.loo_pit(data, y="y")
    else:
        found = loo.elpd_i, az.loo_pit(data)["y"]
    assert_allclose(found[0], scores, atol=1e-6)
    assert_allclose(found[1], ranks, atol=0.035)  # over four standard errors


@pytest.mark.slow
def test_a_flat_start():
    flt = gb.Filter(gb.models.sarimax, params={"ma": [-0.5], "noise": 1.0})
    found = flt.smooth(KEY, Y[:, 0], order=(0, 1, 1)).to_arviz(2).log_likelihood["y"]
    # The same process is a random walk with steps of variance 0.25, under noise of variance 0.5.
    steps = np.arange(12)
    covariance = 1e7 + 0.25 * np.minimum.outer(steps, steps) + 0.5 * np.eye(12)
    expected = [given_the_rest(Y[:, 0], covariance, [t]).logpdf(Y[t, 0]) for t in steps]
    assert_allclose(found[0, 0], expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("joint", [False, True])
def test_a_vector_is_left_out_whole_and_a_plate_entry_by_entry(joint):
    noise = np.array([[1.0, 0.6 * joint], [0.6 * joint, 2.0]])

    def step(last, y_t):
        if joint:
            return sample("y", dist.MultivariateNormal(0.7 * last, noise), obs=y_t), None
        with plate("series", 2):
            return sample("y", dist.Normal(0.7 * last, np.diag(noise) ** 0.5), obs=y_t), None

    y = np.where(np.arange(24) == 7, np.nan, Y.ravel())
    result = gb.Filter(lambda y: scan(step, jnp.zeros(2), y)).smooth(KEY, y.reshape(12, 2))
    loadings = np.tril(linalg.toeplitz(0.7 ** np.arange(12)))
    covariance, seen = np.kron(loadings @ loadings.T, noise), np.flatnonzero(~np.isnan(y))
    groups = [seen[seen // 2 == t] for t in range(12)] if joint else seen[:, None]
    expected = [given_the_rest(y, covariance, own).logpdf(y[own]) for own in groups]
    assert_allclose(result.to_arviz(2).log_likelihood["y"][0, 0], expected, atol=1e-6)


@pytest.mark.slow
def test_other_feedback_is_announced():
    def step(last, y_t):
        return sample("y", dist.Normal(0.0, jnp.sqrt(1 + last**2)), obs=y_t), None

    result = gb.Filter(lambda y: scan(step, 0.0, y)).smooth(KEY, Y[:, 0])
    with pytest.warns(gb.FilterWarning, match="feeds 'y' back.*earlier readings only"):
        result.to_arviz(2)
