"""Differential equations, Gaussian processes and simulators, against dense and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import linalg, stats

import gbfilter as gb
from gbfilter.distributions import LinearSDE
from tests.support import KEY, assert_splits, one_state, series

TIMES = np.array([0.0, 0.4, 0.4, 0.4 + 1e-7, 1.5, 2.0, 900.0, 900.5])
Y, DT = series(8, gaps=[4]), np.diff(TIMES, prepend=0.0)
PARAMS = {"amplitude": 1.3, "length_scale": 2.0, "noise": 0.3}
POLYNOMIALS = {0.5: [1], 1.5: [1, 1], 2.5: [1 / 3, 1, 1]}


def dense(smoothness):
    """The log likelihood and the posterior mean of the Gaussian process."""
    scaled, seen = (2 * smoothness) ** 0.5 * np.abs(TIMES - TIMES[:, None]) / 2, ~np.isnan(Y)
    kernel = 1.3**2 * np.polyval(POLYNOMIALS[smoothness], scaled) * np.exp(-scaled)
    total = kernel[np.ix_(seen, seen)] + 0.3**2 * np.eye(seen.sum())
    return stats.multivariate_normal(cov=total).logpdf(Y[seen]), kernel[:, seen] @ np.linalg.solve(
        total, Y[seen]
    )


@jax.jit
def moments(dt, drift, diffusion):
    law = LinearSDE(jnp.ones(3), dt, drift, diffusion)
    return law.mean, law.covariance_matrix


@given(st.integers(0, 1000), st.floats(-1, 4))
def test_a_stable_linear_step_has_the_law_that_lyapunovs_equation_gives(seed, log_dt):
    rng, dt = np.random.default_rng(seed), 10**log_dt
    drift, diffusion = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    drift -= (np.linalg.eigvals(drift).real.max() + 0.5) * np.eye(3)
    move, limit = (
        linalg.expm(dt * drift),
        linalg.solve_continuous_lyapunov(drift, -diffusion @ diffusion.T),
    )
    with jax.enable_x64(True):
        mean, covariance = map(np.asarray, moments(dt, drift, diffusion))
    assert_allclose(mean, move.sum(axis=1), atol=1e-9)
    assert_allclose(covariance, limit - move @ limit @ move.T, atol=1e-9)


def test_a_linear_step_is_a_numpyro_distribution():
    law, scale = LinearSDE(2.0, 0.5, -1.0, 3.0, offset=1.0), 3 * np.sqrt(-np.expm1(-1) / 2)
    assert_allclose(law.log_prob(1.0), stats.norm.logpdf(1, 1 + np.exp(-0.5), scale), rtol=1e-5)
    assert law.sample(KEY, (20_000,)).std() == pytest.approx(scale, rel=0.03)
    assert LinearSDE(jnp.ones(2), 0.0, -1.0, 1.0).sample(KEY).tolist() == [1, 1]


def reverting(y, dt, exact):
    def step(x, row):
        if exact:
            x = sample("x", LinearSDE(x, row[1], -0.5, 1.3))
        else:
            x = gb.models.sde_step("x", x, row[1], lambda x: -x / 2, lambda x: 1.3, substeps=20)
        sample("y", dist.Normal(x, 0.3), obs=row[0])
        return x, None

    scan(step, sample("start", dist.Normal(0.0, 1.3)), (y, dt))


def test_both_kinds_of_step_give_the_gaussian_process():
    flt = gb.Filter(reverting)
    assert flt.run(KEY, Y, DT, exact=True).log_likelihood == pytest.approx(dense(0.5)[0])
    exact, stepped = (flt.run(KEY, Y[:6], DT[:6], exact=exact) for exact in (True, False))
    assert_allclose(stepped.mean["x"], exact.mean["x"], atol=1e-3)
    assert "x_noise" not in stepped.mean


@pytest.mark.parametrize(
    "smoothness",
    [pytest.param(0.5, marks=pytest.mark.slow), pytest.param(1.5, marks=pytest.mark.slow), 2.5],
)
def test_matern_is_the_dense_process_on_numbers_and_dates(smoothness):
    flt, (likelihood, mean) = gb.Filter(gb.models.matern, params=PARAMS), dense(smoothness)
    for times in (TIMES, pd.Timestamp("2024-01-01") + pd.to_timedelta(TIMES, "D")):
        result = flt.smooth(KEY, Y, times, smoothness=smoothness)
        assert result.log_likelihood == pytest.approx(likelihood, abs=1e-7)
        assert_allclose(result.mean["signal"], mean, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [True, False, None])
def test_times_out_of_order_are_refused(exact):
    with pytest.raises(gb.DataError, match="out of order"):
        gb.Filter(gb.models.matern, params=PARAMS).run(
            KEY, Y, TIMES[::-1]
        ) if exact is None else gb.Filter(reverting).run(KEY, Y, DT - 0.1, exact=exact)


@pytest.mark.slow
def test_the_ekf_takes_an_ode_solvers_own_derivative():
    solved = one_state(lambda x: dist.Normal(odeint(lambda x, t: -x, x, jnp.array([0.0, 0.5]))[1]))
    closed = one_state(lambda x: dist.Normal(np.exp(-0.5) * x))
    found = gb.Filter(solved, solver=gb.EKF()).run(KEY, Y)
    assert_allclose(found.std["x"], gb.Filter(closed).run(KEY, Y).std["x"], atol=1e-6)


def test_a_callback_gets_the_whole_ensemble_in_float64():
    seen = set()

    def halved(x):
        seen.add((x.shape, str(x.dtype)))
        return np.asarray(x) / 2

    outside = one_state(
        lambda x: dist.Normal(jax.pure_callback(halved, x, x, vmap_method="expand_dims"))
    )
    found, expected = (
        gb.Filter(model, solver=gb.ESRF(10)).run(KEY, Y).mean["x"]
        for model in (outside, one_state(lambda x: dist.Normal(x / 2)))
    )
    assert_allclose(found, expected, rtol=1e-12)
    assert seen == {((10,), "float64")}
    with pytest.raises(gb.ModelError, match=r"no derivative.*gb\.UKF"):
        gb.Filter(outside, solver=gb.EKF()).explain(Y)


def test_a_simulator_takes_a_new_key_at_each_step():
    def model(y):
        def step(x, y_t):
            x = numpyro.deterministic("x", x + jax.random.normal(numpyro.prng_key()))
            sample("y", dist.Normal(x), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    found, exact = gb.Filter(model).run(KEY, Y), gb.Filter(one_state()).run(KEY, Y)
    assert list(found.mean) == ["x"]
    assert_allclose([found.mean["x"], found.std["x"]], [exact.mean["x"], exact.std["x"]], atol=0.06)


class TestLinearInLogarithms:
    sizes = gb.Filter(
        one_state(
            lambda x: dist.LogNormal(jnp.log(2 * x**0.8), 0.5),
            lambda x: dist.LogNormal(jnp.log(x), 0.7),
            1.0,
        )
    )
    logs = gb.Filter(
        one_state(lambda x: dist.Normal(np.log(2) + 0.8 * x, 0.5), lambda x: dist.Normal(x, 0.7))
    )

    def test_results_are_exact_and_on_the_users_scale(self):
        found, logs = self.sizes.smooth(KEY, np.exp(Y)), self.logs.smooth(KEY, Y)
        assert found.log_likelihood == pytest.approx(logs.log_likelihood - np.nansum(Y))
        assert_allclose(found.observed["y"], np.exp(Y))
        for site in ("x", "y"):
            assert_allclose(found.mean[site], np.exp(logs.mean[site] + logs.std[site] ** 2 / 2))
        law = stats.lognorm(logs.predicted_std["y"], scale=np.exp(logs.predicted_mean["y"]))
        assert_allclose(found.predicted_std["y"], law.std())

    @pytest.mark.slow
    def test_forecasts_streams_and_bad_data(self):
        found, logs = self.sizes.forecast(KEY, 2, np.exp(Y)), self.logs.forecast(KEY, 2, Y)
        assert_allclose(np.log(found.quantile("y", 0.9)), logs.quantile("y", 0.9), atol=0.05)
        assert_splits(self.sizes, [3], np.exp(Y))
        with pytest.raises(gb.DataError, match="outside its distribution's support"):
            self.sizes.run(KEY, [1.0, -1.0])


def test_an_offset_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match="`offset` must have 2 entries"):
        gb.distributions.LinearSDE(np.zeros(2), 1.0, -1.0, 1.0, np.ones(3))
