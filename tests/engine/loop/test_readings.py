"""`smooth` fills in missing readings."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan

import gbfilter as gb

KEY = jax.random.key(0)
NOISE = np.array([[1.0, 0.6], [0.6, 2.0]])
Y = np.array([[0.3, 1.0], [np.nan, 2.5], [np.nan, np.nan], [1.2, 0.4]])


def walk_seen_through(sensor):
    def model(y):
        def step(x, y_t):
            x = numpyro.sample("x", dist.Normal(x, 0.5))
            numpyro.sample("y", sensor(x), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    return model


correlated = walk_seen_through(lambda x: dist.MultivariateNormal(x * jnp.ones(2), NOISE))


def conditioned(prior, y):
    """The mean and covariance of a Gaussian vector, given its entries that are not NaN."""
    seen = ~np.isnan(y)
    gain = np.linalg.solve(prior[np.ix_(seen, seen)], prior[seen]).T
    return gain @ y[seen], prior - gain @ prior[seen]


@pytest.mark.parametrize(
    ("solver", "atol"),
    [
        (None, 1e-9),
        pytest.param(gb.ESRF(5000), 0.05, marks=pytest.mark.slow),
        pytest.param(gb.ParticleFilter(), 0.05, marks=pytest.mark.slow),
    ],
)
def test_a_gap_is_filled_given_the_other_entries(solver, atol):
    steps = np.arange(1, 5)
    prior = np.kron(0.25 * np.minimum.outer(steps, steps), np.ones((2, 2)))
    mean, cov = conditioned(prior + np.kron(np.eye(4), NOISE), Y.ravel())
    result = gb.Filter(correlated, solver=solver).smooth(KEY, Y)
    assert_allclose(result.mean["y"].ravel(), mean, atol=atol)
    assert_allclose(result.std["y"].ravel() ** 2, np.diag(cov), atol=atol)
    assert_allclose(result.cov("y"), np.einsum("titj->tij", cov.reshape(4, 2, 4, 2)), atol=atol)
    assert_allclose(result.to_frame()["y[0]_mean"], mean[::2], atol=atol)


@pytest.mark.slow
def test_a_site_is_reported_if_it_has_a_gap_or_is_named():
    complete = np.nan_to_num(Y)
    assert "y" not in gb.Filter(correlated).run(KEY, Y).mean
    assert "y" not in gb.Filter(correlated).smooth(KEY, complete).mean
    assert "y" not in gb.Filter(correlated, keep=["x"]).smooth(KEY, Y).mean
    named = gb.Filter(correlated, keep=["y"]).smooth(KEY, complete)
    assert_allclose(named.mean["y"], complete)
    assert not named.std["y"].any()


@pytest.mark.slow
def test_a_reading_that_is_fed_back_learns_from_later_ones():
    def autoregression(y):
        def step(last, y_t):
            return numpyro.sample("y", dist.Normal(0.8 * last, 1.0), obs=y_t), None

        scan(step, 0.0, y)

    root = np.linalg.inv(np.eye(4) - 0.8 * np.eye(4, k=-1))
    mean, cov = conditioned(root @ root.T, Y[:, 0])
    result = gb.Filter(autoregression).smooth(KEY, Y[:, 0])
    assert_allclose(result.mean["y"], mean, atol=1e-9)
    assert_allclose(result.std["y"] ** 2, np.diag(cov), atol=1e-9)


@pytest.mark.slow
def test_a_missing_count_has_the_moments_of_a_poisson_lognormal():
    model = walk_seen_through(lambda x: dist.Poisson(jnp.exp(x)))
    result = gb.Filter(model).smooth(KEY, np.array([2.0, np.nan]))
    grid = np.linspace(-4, 4, 2001)
    weights = np.exp(-2 * grid**2 + 2 * grid - np.exp(grid))
    first, second = (np.average(np.exp(k * grid + k**2 / 8), weights=weights) for k in (1, 2))
    assert_allclose(result.mean["y"], [2, first], rtol=0.03)
    assert_allclose(result.std["y"] ** 2, [0, first + second - first**2], rtol=0.06)


@pytest.mark.slow
def test_a_far_entry_widens_the_rest_of_a_student_t_vector():
    sensor = dist.MultivariateStudentT(5.0, np.zeros(2), np.linalg.cholesky(NOISE))

    def model(y):
        scan(lambda _, y_t: (None, numpyro.sample("y", sensor, obs=y_t)), None, y)

    result = gb.Filter(model).smooth(KEY, Y)
    assert_allclose(result.mean["y"][1], [0.3 * 2.5, 2.5])
    assert_allclose(result.std["y"][1, 0] ** 2, 0.82 * (5 + 2.5**2 / 2) / 4, rtol=1e-6)
    assert_allclose(result.cov("y")[2], NOISE * 5 / 3, rtol=1e-6)
