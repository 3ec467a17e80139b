import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, F, H, Q, R, one_state, plane, series

Y = series(6, 2, gaps=[1, (3, 0)])
Y[4] += 8


def disguised_plane(y):
    """`plane`, with non-additive noise and an observation that cannot be proven affine."""

    def step(x, y_t):
        x = jnp.minimum(sample("x", dist.MultivariateNormal(F @ x, Q)), 1e9)
        sample("y", dist.MultivariateNormal(jnp.minimum(H @ x, 1e9), R), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal(jnp.zeros(2), 1.0).to_event(1)), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "divergence"),
    [(gb.EKF(), "robust"), (gb.UKF(), "robust"), (gb.UKF(rule="cubature"), "wolf")],
    ids=str,
)
def test_equals_kalman_on_a_linear_program(solver, divergence):
    exact = gb.Filter(plane, divergence=divergence).smooth(KEY, Y)
    found = gb.Filter(disguised_plane, solver=solver, divergence=divergence).smooth(KEY, Y)
    for field in ("mean", "std", "predicted_mean", "predicted_std", "diagnostics"):
        for name, expected in getattr(exact, field).items():
            assert_allclose(getattr(found, field)[name], expected, atol=1e-8, rtol=0)


def swing(x):
    return jnp.stack([x[0] + 0.3 * x[1], x[1] - 0.3 * jnp.sin(x[0])])


def look(x):
    return jnp.stack([jnp.sin(x[0]), x[0] * x[1]])


def pendulum(y):
    def step(x, y_t):
        shock = sample("shock", dist.MultivariateNormal(jnp.zeros(2), Q))
        x = deterministic("x", swing(x) + shock)
        sample("y", dist.MultivariateNormal(look(x), R), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal(jnp.ones(2), 0.5)), y)


def numpy_version(fn):
    return {
        swing: lambda x: np.array([x[0] + 0.3 * x[1], x[1] - 0.3 * np.sin(x[0])]),
        look: lambda x: np.array([np.sin(x[0]), x[0] * x[1]]),
    }[fn]


def taylor(fn, mean, cov):
    jacobian = np.imag([fn(mean + 1e-20j * e) for e in np.eye(2)]).T * 1e20
    return fn(mean), jacobian @ cov @ jacobian.T, cov @ jacobian.T


def unscented(alpha, beta, kappa):
    def transform(fn, mean, cov):
        size = alpha**2 * (2 + kappa)
        offsets = np.linalg.cholesky(size * cov).T
        offsets = np.vstack([np.zeros(2), offsets, -offsets])
        images, weights = (
            np.array([fn(mean + x) for x in offsets]),
            np.r_[size - 2, 4 * [0.5]] / size,
        )
        centre = weights @ images
        weights[0] += 1 - alpha**2 + beta
        weighted = weights[:, None] * (images - centre)
        return centre, (images - centre).T @ weighted, offsets.T @ weighted

    return transform


@pytest.mark.parametrize(
    ("solver", "transform"),
    [
        (gb.EKF(), taylor),
        (gb.UKF(alpha=0.7, beta=0.2, kappa=1), unscented(0.7, 0.2, 1)),
        (gb.UKF(rule="cubature"), unscented(1, 0, 0)),
    ],
    ids=["ekf", "ukf", "cubature"],
)
def test_matches_the_textbook_filter_and_smoother(solver, transform):
    y, mean, cov, steps = series(6, 2), np.ones(2), np.eye(2) / 4, []
    for row in y:
        ahead, spread, cross = transform(numpy_version(swing), mean, cov)
        steps.append((mean, cov, ahead, spread + Q, cross))
        expected, S, cross = transform(numpy_version(look), ahead, spread + Q)
        gain = cross @ np.linalg.inv(S + R)
        mean, cov = ahead + gain @ (row - expected), spread + Q - gain @ cross.T
    result = gb.Filter(pendulum, solver=solver).smooth(KEY, y)
    for t, (old_mean, old_cov, ahead, spread, cross) in reversed(list(enumerate(steps))):
        assert_allclose(result.mean["x"][t], mean, atol=1e-10)
        assert_allclose(result.cov("x")[t], cov, atol=1e-10)
        gain = cross @ np.linalg.inv(spread)
        mean, cov = old_mean + gain @ (mean - ahead), old_cov + gain @ (cov - spread) @ gain.T
    assert_allclose(result.mean["x0"], mean, atol=1e-10)


def test_noise_that_enters_nonlinearly_is_passed_through_the_step():
    def model(y):
        def step(x, y_t):
            x = deterministic("x", x + sample("shock", dist.Normal()) ** 2)
            sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    result = gb.Filter(model, solver=gb.UKF(beta=0)).run(KEY, [None])
    assert_allclose([result.mean["x"], result.cov("x")], [[1], [2]])  # those of χ²


def test_losing_track_is_reported_once():
    model = one_state(lambda x: dist.Normal(jnp.sin(x), 0.1))
    with pytest.warns(gb.FilterWarning, match="lost track between steps.*ensemble") as caught:
        gb.Filter(model).run(KEY, np.repeat([0, 9], 100))
    assert len(caught) == 1


def test_non_gaussian_sites_and_impossible_settings_are_refused():
    with pytest.raises(gb.ModelError, match="'x' is Laplace"):
        gb.Filter(one_state(dist.Laplace), solver=gb.EKF()).explain([1.0])
    with pytest.raises(ValueError, match="negative variance"):
        gb.Filter(pendulum, solver=gb.UKF(beta=0, kappa=-1)).run(KEY, Y)
