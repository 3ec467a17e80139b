"""The filter over matrices, against the joint Gaussian of all observations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gbfilter.numerics.matrix_filter import Start, System, log_likelihood

LENGTH, SENSORS, SIZE = 7, 2, 3
FLAT = np.array([True, False])


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


def random_system(seed, varying=False, state_noise=True):
    rng, rows = np.random.default_rng(seed), SENSORS + SIZE
    time = (LENGTH,) * varying
    root = rng.normal(size=(*time, *[rows if state_noise else SENSORS] * 2))
    observed = rng.random((LENGTH, SENSORS)) < 0.8
    observed[0, 0] = True  # so that the flat direction is determined
    system = System(
        0.5 * rng.normal(size=(*time, rows, SIZE)),
        root @ root.mT + 0.1 * np.eye(root.shape[-1]),
        rng.normal(size=(LENGTH, rows)),
        observed,
    )
    return system, rng.normal(size=SIZE), rng.normal(size=(SIZE, len(FLAT)))


def brute_force(system, mean, loadings, steps):
    """Each observed error is affine in the start and the noises. The flat entry is integrated."""
    rows = SENSORS + SIZE
    state, errors = jnp.hstack([mean[:, None], loadings, jnp.zeros((SIZE, LENGTH * rows))]), []
    for t in range(steps):
        dynamics, covariance = (x[t] if x.ndim == 3 else x for x in system[:2])
        root = jnp.pad(jnp.linalg.cholesky(covariance), (0, rows - len(covariance)))
        joint = (dynamics @ state).at[:, 0].add(system.offset[t])
        joint = joint.at[:, 3 + t * rows : 3 + (t + 1) * rows].add(root)
        state, errors = joint[SENSORS:], [*errors, joint[:SENSORS][system.observed[t]]]
    errors = jnp.vstack(errors)
    miss, flat, covariance = errors[:, 0], errors[:, 1], errors[:, 2:] @ errors[:, 2:].T
    precision = jnp.linalg.inv(covariance)
    information = flat @ precision @ flat
    squares = miss @ precision @ miss - (flat @ precision @ miss) ** 2 / information
    volume = jnp.linalg.slogdet(2 * np.pi * covariance)[1] + jnp.log(information / (2 * np.pi))
    return -(squares + volume) / 2


@jax.jit
def by_filter(system, mean, loadings, steps):
    return log_likelihood(system, Start(mean, loadings, FLAT), steps)


@pytest.mark.parametrize("kind", [{}, {"varying": True}, {"state_noise": False}], ids=str)
@given(seed=st.integers(0, 10**6))
def test_the_likelihood_of_the_first_steps_is_that_of_their_joint_gaussian(kind, seed):
    problem = random_system(seed, **kind)
    assert_allclose(by_filter(*problem, 5), brute_force(*problem, 5), rtol=1e-8)


def test_so_is_its_gradient():
    system, mean, loadings = random_system(0)

    def gradient(method):
        def of(dynamics, root, offset, loadings):
            return method(
                System(dynamics, root @ root.T, offset, system.observed), mean, loadings, 6
            )

        point = system.dynamics, np.linalg.cholesky(system.covariance), system.offset, loadings
        return jax.jit(jax.grad(of, (0, 1, 2, 3)))(*point)

    for found, expected in zip(gradient(by_filter), gradient(brute_force), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


def test_it_gives_nan_where_rounding_would_spoil_the_answer():
    system, mean, loadings = random_system(0)
    common = 1e15 * np.ones_like(system.covariance)  # which all but cancels in each update
    assert np.isnan(
        by_filter(system._replace(covariance=system.covariance + common), mean, loadings, 7)
    )
