"""Every way of writing a linear-Gaussian model is read, and solved exactly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import CLOSE, KEY, F, H, Q, R, assert_solved_exactly, plane, series, walk

T = 5


class Trend(NamedTuple):
    level: float
    slope: float


def nested_carry_and_counter(y, weights):
    beta = sample(
        "beta", dist.Normal(sample("beta_mean", dist.Normal()), 2.0).expand([2]).to_event(1)
    )
    deterministic("contrast", beta[0] - beta[1])

    def step(carry, _):
        trend, t = carry["trend"], carry["t"]
        shock = sample("shock", dist.Normal())
        slope = deterministic("slope", trend.slope + 0.2 * shock)
        level = sample("level", dist.Normal(trend.level + slope + jnp.cos(t), 0.5))
        sample("y", dist.Normal(level + weights[t] @ beta, 1.0), obs=y[t])
        return {"trend": Trend(level, slope), "t": t + 1}, None

    start = Trend(0, sample("slope0", dist.Normal(1.0, 2.0)))
    scan(step, {"trend": start, "t": 0}, None, length=len(y))


def regression_computed_before_the_scan(y, weights):
    beta = sample("beta", dist.Normal(jnp.zeros(2), 2.0))

    def step(x, row):
        sample("y", dist.Normal(x + row[1], 1.0), obs=row[0])
        return sample("x", dist.Normal(0.5 * x + beta[0], 1.0)), None

    scan(step, beta[1], (y, weights @ beta))


def singular_and_low_rank_noise(y):
    def step(x, y_t):
        x = sample("x", dist.MultivariateNormal(F @ x, jnp.array([[4.0, 2.0], [2.0, 1.0]])))
        bias = sample("bias", dist.LowRankMultivariateNormal(x, H[:, :1], jnp.array([0.3, 0.1])))
        sample("y", dist.LowRankMultivariateNormal(bias, H[:, 1:], jnp.ones(2)), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.MultivariateNormal(jnp.ones(2), precision_matrix=R)), y)


def plates_of_vectors(y, total):
    def step(x, row):
        with plate("unit", 2):
            x = sample("x", dist.MultivariateNormal(x @ F, scale_tril=np.linalg.cholesky(Q)))
            sample("y", dist.MultivariateNormal(x, R), obs=row[0])
        sample("total", dist.Normal(x.sum(), 0.5), obs=row[1])  # three readings of one number
        return x, None

    scan(step, jnp.zeros((2, 2)), (y, total))


def feedback(y):
    def step(carry, _):
        x, previous = carry
        x = sample("x", dist.Normal(0.8 * x, 0.5))
        current = sample("y", dist.MultivariateNormal(x + F @ previous, R))
        return (x, current), None

    with handlers.condition(data={"y": y}):
        scan(step, (0.0, jnp.ones(2)), None, length=len(y))


def lags_and_loops(y, gap):
    decay = numpyro.param("decay", 0.5)

    def step(carry, row):
        x, older, scale = carry
        moved = jax.lax.fori_loop(0, 3, lambda _, z: z - decay * row[1] * z / 3, x)
        moved, spread = jax.lax.cond(
            row[1] > 1, lambda: (moved, scale), lambda: (-moved, 2 * scale)
        )
        new = sample("x", dist.Normal(moved - 0.2 * older, spread * jnp.sqrt(row[1])))
        sample("y", dist.Normal(new - x, spread), obs=row[0])
        return (new, x, scale), None

    scan(step, (1.0, 0.0, 0.7), (y, gap))


def no_latent_noise(y):
    def step(level, y_t):
        error = sample("y", dist.Normal(level, 1.0), obs=y_t) - level
        return deterministic("level", level + 0.3 * error), None

    scan(step, 0.0, y)


def arma(y):
    mean = sample("mean", dist.Normal(0.0, 2.0))

    def step(carry, y_t):
        expected = deterministic("expected", mean + 0.5 * carry[0] + 0.3 * carry[1])
        value = sample("y", dist.Normal(expected, 0.7), obs=y_t)
        return (value, deterministic("error", value - expected)), None

    scan(step, (0.0, 0.0), y)


CASES = {
    "arma with a gap": (arma, series(T, gaps=[2])),
    "pytree": (nested_carry_and_counter, series(T, gaps=[1]), series(T, 2, seed=1)),
    "regression": (regression_computed_before_the_scan, series(T), series(T, 2, seed=1)),
    "matrices": (plane, series(T, 2, gaps=[0, (2, 1)])),
    "singular": (singular_and_low_rank_noise, series(T, 2, gaps=[(1, 0)])),
    "plates": (plates_of_vectors, series(T, 2, 2, gaps=[(1, 0, 1)]), series(T, 3, gaps=[(2, 0)])),
    "feedback": (feedback, series(T, 2)),
    "feedback with gaps": (feedback, series(T, 2, gaps=[1, (3, 0)])),
    "loops": (lags_and_loops, series(T), np.array([0.5, 1.5, 2.0, 0.1, 3.0])),
    "no latent noise": (no_latent_noise, series(T)),
}


@pytest.mark.parametrize("name", CASES)
def test_idiom_matches_brute_force(name):
    assert_solved_exactly(*CASES[name])


def autoregression(y, future=0, by_index=False):
    def step(carry, _):
        previous, t = carry
        return (
            sample("y", dist.Normal(0.5 * previous, 1.0), obs=y[t] if by_index else None),
            t + 1,
        ), None

    with handlers.condition(data={} if by_index else {"y": y}):
        scan(step, (0.0, 0), None, length=len(y) + future)


@pytest.mark.parametrize("by_index", [False, True])
def test_a_scan_longer_than_its_data_forecasts(by_index):
    result = gb.Filter(autoregression).run(KEY, [1, 8], future=3, by_index=by_index)
    assert_allclose(result.predicted_mean["y"], [0, 0.5, 4, 2, 1])
    assert_allclose(result.predicted_std["y"] ** 2, [1, 1, 1, 1.25, 1.3125])
    assert_allclose(result.diagnostics["log_predictive"][2:], 0)


def test_traced_data_may_have_gaps_that_are_fed_back():
    y = np.array([1.0, np.nan, 2.0])
    flt = gb.Filter(autoregression)
    assert_allclose(jax.jit(flt.log_likelihood)(KEY, y), flt.log_likelihood(KEY, y), rtol=1e-5)


def test_a_site_that_feeds_only_the_initial_carry_needs_smooth():
    result = gb.Filter(plane).run(KEY, CASES["matrices"][1])
    with pytest.raises(KeyError, match="`smooth` reports it"):
        result.mean["x0"]


def test_a_program_may_use_numpy_and_if_on_its_data():
    def model(y, r):
        walk(y, q=float(np.nanstd(y)), r=r if r > 0 else 1.0, first=float(y[0]))

    y = np.array([1.0, 3.0, np.nan])
    assert_allclose(
        gb.Filter(model).log_likelihood(KEY, y, -1.0), gb.Filter(walk).log_likelihood(KEY, y)
    )


def test_a_masked_observation_is_missing():
    def model(y, mask):
        def step(x, row):
            x = sample("x", dist.Normal(x, 1.0))
            with handlers.mask(mask=row[1]):
                sample("y", dist.Normal(x, 1.0), obs=row[0])
            return x, x

        deterministic("path", scan(step, 0.0, (y, mask))[1])

    result = gb.Filter(model).run(KEY, [1.0, np.inf, 3.0], [True, False, True])
    assert_allclose(result.log_likelihood, -3.953689, atol=1e-6)
    assert_allclose(result.mean["path"], result.mean["x"])


def test_a_nonlinear_deterministic_site_leaves_the_filter_exact():
    def model(y):
        def step(x, y_t):
            x = sample("x", dist.Normal(x, 0.3))
            deterministic("rate", jnp.exp(x))
            sample("y", dist.Normal(x, 0.5), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    flt = gb.Filter(model)
    plan, result = flt.explain(series(T)), flt.run(KEY, series(T))
    assert plan.exact
    assert "'rate'" in str(plan)
    mean, variance = result.mean["x"], result.std["x"] ** 2
    assert_allclose(result.mean["rate"], np.exp(mean + variance / 2), rtol=1e-4)
    assert_allclose(
        result.std["rate"], result.mean["rate"] * np.sqrt(np.expm1(variance)), rtol=2e-3
    )


def test_a_changed_global_is_noticed():
    noise = {"r": 1.0}
    flt = gb.Filter(lambda y: walk(y, r=noise["r"]))
    flt.log_likelihood(KEY, [1.0])
    noise["r"] = 2.0
    assert_allclose(flt.log_likelihood(KEY, [1.0]), -0.1 - 0.5 * np.log(10 * np.pi), **CLOSE)


@pytest.mark.parametrize(
    "read",
    [
        lambda y, t: jnp.log(y[t, 0]),
        lambda y, t: y.T[:, t] - 1,
        lambda y, t: y[t, jnp.array([1, 0])],
    ],
)
def test_no_read_past_the_end_repeats_the_last_row(read):
    def model(y, length):
        def step(x, t):
            x = sample("x", dist.Normal(x, 1.0))
            sample("y", dist.Normal(x, 1.0), obs=read(y, t))
            return x, None

        scan(step, 0.0, jnp.arange(length))

    y, flt = np.array([[1, 2], [3, 5]]), gb.Filter(model)
    assert_allclose(flt.log_likelihood(KEY, y, 4), flt.log_likelihood(KEY, y, 2))


def test_a_covariate_that_runs_out_is_an_error():
    with pytest.raises(gb.DataError, match=r"'y' gets NaN.*at step 3"):
        gb.Filter(nested_carry_and_counter).run(KEY, series(T), series(3, 2))


def test_a_masked_observation_that_is_fed_back_is_latent():
    def model(y):
        def step(previous, y_t):
            return sample("y", dist.Normal(0.5 * previous, 1.0).mask(y_t > -999), obs=y_t), None

        scan(step, 0.0, y)

    expected = gb.Filter(autoregression).log_likelihood(KEY, [1, None, 2])
    assert_allclose(gb.Filter(model).log_likelihood(KEY, [1, -999, 2]), expected)


def test_a_program_may_select_from_its_frame():
    flt = gb.Filter(lambda frame: walk(frame["y"]))
    assert_allclose(
        flt.log_likelihood(KEY, pd.DataFrame({"y": [1, None, 3]})), -3.953689, atol=1e-6
    )


def test_a_program_that_observes_nothing_says_so():
    with pytest.warns(gb.FilterWarning, match="observes nothing"):
        gb.Filter(lambda: scan(lambda x, _: (sample("x", dist.Normal(x)), None), 0.0, None, 2)).run(
            KEY
        )


def test_a_read_past_the_end_that_the_program_discards_leaves_gradients_finite():
    def evidence(gain, y):
        def model():
            def step(level, t):
                sample("y", dist.Normal(level), obs=y[t])
                return jnp.where(t < len(y), level + gain * (y[t] - level), level), None

            scan(step, 0.0, jnp.arange(len(y) + 2))

        return gb.Filter(model).log_likelihood(KEY)

    # The second reading is forecast as `gain`.
    assert_allclose(jax.jit(jax.grad(evidence))(0.5, jnp.array([1.0, 2.0])), 1.5)
