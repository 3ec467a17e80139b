import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import numpyro.distributions as dist
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import gbfilter as gb
from tests.brute_force import Posterior
from tests.support import CLOSE, KEY, level, plane, series, walk


def linear(y, F, Q, H, R, first):
    """The first state is N(0, first), as in statsmodels."""

    def step(carry, y_t):
        x, cov = carry
        x = sample("x", dist.MultivariateNormal(F @ x, cov))
        sample("y", dist.MultivariateNormal(H @ x, R), obs=y_t)
        return (x, Q), None

    scan(step, (jnp.zeros(len(F)), first), y)


def assert_matches_statsmodels(y, F, Q, H, R, first):
    peer = KalmanSmoother(
        len(H), len(F), design=H, obs_cov=R, transition=F, state_cov=Q, tolerance=0
    )
    peer["selection"] = np.eye(len(F))
    peer.bind(np.ascontiguousarray(y))
    peer.initialize_known(np.zeros(len(F)), first)
    theirs, flt = peer.smooth(), gb.Filter(linear)
    filtered, smoothed = (run(KEY, y, F, Q, H, R, first) for run in (flt.run, flt.smooth))
    close = {"rtol": 1e-6, "atol": 1e-6}
    assert_allclose(filtered.log_likelihood, theirs.llf, rtol=1e-9)
    assert_allclose(filtered.mean["x"], theirs.filtered_state.T, **close)
    assert_allclose(filtered.cov("x"), theirs.filtered_state_cov.T, **close)
    assert_allclose(smoothed.mean["x"], theirs.smoothed_state.T, **close)
    assert_allclose(smoothed.cov("x"), theirs.smoothed_state_cov.T, **close)


def test_nile():
    flow = sm.datasets.nile.load_pandas().data["volume"]
    result = gb.Filter(walk).run(KEY, flow, q=1469.1**0.5, r=15099**0.5, first=1e7**0.5)
    assert_allclose(result.log_likelihood, -641.5856, atol=5e-5)
    assert_allclose(result.mean["x"][-1], 798.370, atol=5e-4)
    assert_allclose(result.cov("x")[-1], 4032.16, atol=5e-3)


@pytest.mark.slow
def test_co2_trend_and_season_match_statsmodels():
    y = sm.datasets.co2.load_pandas().data.to_numpy() - 315
    assert np.isnan(y).sum() == 59
    peer = sm.tsa.UnobservedComponents(
        y, "lltrend", freq_seasonal=[{"period": 52.18, "harmonics": 3}]
    )
    Q = np.diag([1e-2, 1e-6, *6 * [1e-4]])
    assert_matches_statsmodels(
        y, peer["transition"], Q, peer["design"], np.eye(1) / 10, 100 * np.eye(8)
    )


def random_system(seed, n, p, rank, steps):
    rng = np.random.default_rng(seed)
    F, loading, noise = (
        rng.normal(size=(n, n)),
        rng.normal(size=(n, rank)),
        rng.normal(size=(p, p + 1)),
    )
    y = np.where(rng.random((steps, p)) < 0.3, np.nan, rng.normal(size=(steps, p)))
    F /= np.abs(np.linalg.eigvals(F)).max()
    return y, F, loading @ loading.T, rng.normal(size=(p, n)), noise @ noise.T, np.eye(n)


@given(st.integers(0, 2**31), st.integers(0, 3))
def test_random_systems_match_statsmodels(seed, rank):
    assert_matches_statsmodels(*random_system(seed, 3, 2, rank, 12))


@pytest.mark.slow
def test_a_large_system_matches_statsmodels():
    assert_matches_statsmodels(*random_system(0, 24, 8, 5, 12))


@pytest.mark.parametrize("process", [0.0, 0.1])
def test_a_diffuse_trend_matches_exact_arithmetic(process):
    y, F, H = series(8, 1), np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
    arguments = (y, F, process * np.eye(2), H, np.eye(1), 1e16 * np.eye(2))
    filtered, smoothed = (
        gb.Filter(linear).run(KEY, *arguments),
        gb.Filter(linear).smooth(KEY, *arguments),
    )
    with mpmath.workdps(60):
        f, q, h, r, cov = (mpmath.matrix(x.tolist()) for x in arguments[1:])
        mean, history = mpmath.zeros(2, 1), []
        for row in y:
            gain = cov * h.T * (h * cov * h.T + r) ** -1
            history.append((mean + gain * (float(row[0]) - (h * mean)[0]), cov - gain * h * cov))
            mean, cov = f * history[-1][0], f * history[-1][1] * f.T + q
        backwards = [history[-1]]
        for mean, cov in history[-2::-1]:
            ahead = f * cov * f.T + q
            gain, (later_mean, later_cov) = cov * f.T * ahead**-1, backwards[-1]
            backwards.append(
                (mean + gain * (later_mean - f * mean), cov + gain * (later_cov - ahead) * gain.T)
            )
    for result, exact in ((filtered, history), (smoothed, backwards[::-1])):
        means, covs = (
            np.array([x.tolist() for x in part], float) for part in zip(*exact, strict=True)
        )
        assert_allclose(result.mean["x"], means[..., 0], atol=1e-6)
        assert_allclose(result.cov("x"), covs, rtol=1e-6, atol=1e-6)


def test_smoothing_a_decay_with_no_process_noise_is_stable():
    F, H, y = np.array([[0.9, 0.5], [0.0, 0.1]]), np.ones((1, 2)), series(400, 1)
    result = gb.Filter(linear).smooth(KEY, y, F, np.zeros((2, 2)), H, np.eye(1), np.eye(2))
    design = np.concatenate([H @ np.linalg.matrix_power(F, t) for t in range(len(y))])
    cov = np.linalg.inv(np.eye(2) + design.T @ design)
    assert_allclose(result.cov("x")[0], cov, **CLOSE)
    assert_allclose(result.mean["x"][0], cov @ design.T @ y[:, 0], **CLOSE)


def test_first_and_second_derivatives_match_differences():
    y = series(6, 2, gaps=[1, (3, 0)])

    def evidence(a):
        F, noise = jnp.array([[0.5, a], [0.2, 0.3]]), jnp.array([[1, a], [a, 1]])
        return gb.Filter(linear).log_likelihood(
            KEY, y, F, a * np.ones((2, 2)), F.T, noise, np.eye(2)
        )

    with jax.enable_x64(True):
        slope, curvature = jax.jvp(jax.grad(evidence), [0.4], [1.0])
        low, middle, high = (evidence(0.4 + step) for step in (-1e-4, 0, 1e-4))
    assert_allclose(slope, (high - low) / 2e-4, rtol=1e-6)
    assert_allclose(curvature, (high - 2 * middle + low) / 1e-8, rtol=1e-5)


@given(st.floats(-100, 100), st.sampled_from(["kl", "robust", "wolf"]))
def test_units_change_nothing(exponent, divergence):
    y, unit, flt = np.array([1.0, 30.0, 3.0]), 10**exponent, gb.Filter(walk, divergence=divergence)
    base, scaled = flt.smooth(KEY, y, 1.0, 1.0, 1.0), flt.smooth(KEY, unit * y, unit, unit, unit)
    assert_allclose(scaled.mean["x"] / unit, base.mean["x"])
    assert_allclose(scaled.std["x"] / unit, base.std["x"])
    assert_allclose(scaled.log_likelihood + 3 * np.log(unit), base.log_likelihood)


def test_smoothed_draws_are_joint_paths():
    y, count = series(5, 2, gaps=[0, (2, 1)]), 40_000
    posterior = gb.Filter(plane).smooth(KEY, y).to_arviz(count // 2).posterior
    paths = np.hstack([posterior[name].to_numpy().reshape(count, -1) for name in ("x0", "x")])
    exact = Posterior(plane, y).given()
    root = np.vstack([exact.root["x0"], *exact.root["x"]])
    assert_allclose(paths.mean(0), np.r_[exact.mean["x0"], exact.mean["x"].ravel()], atol=0.025)
    assert_allclose(np.cov(paths.T), root @ root.T, atol=0.03)


def test_fixing_the_initial_state():
    result = gb.Filter(level, params={"q": 1, "r": 1, "x0": 10}).run(KEY, [0.0])
    assert_allclose(result.mean["x"], [5])
