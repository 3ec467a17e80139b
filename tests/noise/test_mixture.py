"""`LearnedMixture` against a filter that is told which readings lean, and the warnings near it."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import signal, stats

import gbfilter as gb
from tests.support import KEY, assert_splits, plane, series, walk

slow = pytest.mark.slow
STEPS, DRIFT = 2000, 0.1
MODEL = partial(walk, q=DRIFT, first=10.0)
PLAIN, LEARNED = gb.Filter(MODEL), gb.Filter(MODEL, noise=gb.LearnedMixture())


def simulated(seed, *sensors):
    """A level, its clean readings, and errors of mean 6 and sd 3 for half of those."""
    rng = np.random.default_rng(seed)
    level = DRIFT * rng.normal(size=STEPS).cumsum()
    shape = (STEPS, *sensors)
    clean = (level + rng.normal(size=shape).T).T
    return level, clean, (rng.random(shape) < 0.5) * rng.normal(6, 3, shape)


def rmse(result, level):
    """Over the second half, since the filter may take some hundred steps to find the lean."""
    return np.sqrt(np.mean((result.mean["x"] - level)[len(level) // 2 :] ** 2))


@settings(max_examples=8)
@given(st.integers(0, 1000), st.sampled_from([-1, 1]))
def test_it_nears_a_filter_that_is_told_which_readings_lean(seed, sign):
    level, clean, errors = simulated(seed)
    told = PLAIN.run(KEY, np.where(errors == 0, clean, np.nan))
    assert rmse(LEARNED.run(KEY, clean + sign * errors), level) < 1.5 * rmse(told, level)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_clean_data_costs_little(seed):
    level, clean, _ = simulated(seed)
    ours, best = LEARNED.run(KEY, clean), PLAIN.run(KEY, clean)
    assert rmse(ours, level) < 1.03 * rmse(best, level)
    assert_allclose(ours.log_likelihood, best.log_likelihood, atol=15)


@slow
@pytest.mark.parametrize("factor", [0.3, 3.0])
def test_noise_of_another_size_leaves_no_bias(factor):
    for seed in range(5):
        level, clean, _ = simulated(seed)
        y = level + factor * (clean - level)
        for method in ("run", "smooth"):
            best = getattr(gb.Filter(partial(MODEL, r=factor)), method)(KEY, y)
            assert rmse(getattr(LEARNED, method)(KEY, y), level) < 1.3 * rmse(best, level)


@slow
def test_the_smoother_finds_the_mixture_and_draws_it():
    level, clean, errors = simulated(0)
    y = np.where(np.arange(STEPS) % 17 == 0, np.nan, clean - errors)
    result, online = LEARNED.smooth(KEY, y), LEARNED.run(KEY, y)
    found = [result.diagnostics[f"mixture_{x}"][0, 0] for x in ("weights", "means", "stds")]
    assert_allclose(found, [[0.5, 0.5], [0, -6], [1, np.sqrt(10)]], rtol=0.12)
    told = PLAIN.smooth(KEY, np.where(errors == 0, y, np.nan))
    assert rmse(result, level) < 1.3 * rmse(told, level)
    assert_allclose(result.log_likelihood, online.log_likelihood)
    assert_allclose(
        LEARNED.resume(result.state, y).mean["x"], LEARNED.resume(online.state, y).mean["x"]
    )
    grid, density = result.plot_noise().lines[0].get_data()
    assert_allclose(
        density, (stats.norm.pdf(grid) + stats.norm.pdf(grid, -6, 10**0.5)) / 2, atol=0.03
    )
    replicated = result.to_arviz(20).posterior_predictive["y"].values
    assert_allclose(np.mean(replicated - level), -3, atol=0.3)


@slow
def test_sensors_may_lean_opposite_ways_and_errors_that_last_widen_the_bands():
    level, clean, errors = simulated(0, 4)
    model = partial(MODEL, r=np.ones(4))
    flt, signs = gb.Filter(model, noise=gb.LearnedMixture()), np.array([1, 1, -1, 0])
    result = flt.run(KEY, clean + signs * errors)
    assert list(np.sign(result.diagnostics["mixture_means"][-1, :3, 1])) == [1, 1, -1]
    assert rmse(result, level) < 0.3

    lasting = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], series(STEPS, 4), axis=0)
    results = [x.run(KEY, level[:, None] + lasting) for x in (gb.Filter(model), flt)]
    covers = [np.mean(np.abs(x.mean["x"] - level) < 1.645 * x.std["x"]) for x in results]
    assert covers[0] < 0.6 < 0.78 < covers[1]
    assert_allclose(results[1].diagnostics["persistence"][-1], 0.9, atol=0.05)


@slow
def test_correlated_noise_streams_and_batches():
    y = series(40, 2, gaps=[3, (5, 0), (9, 1)])
    flt = gb.Filter(plane, noise=gb.LearnedMixture(3, memory=50))
    whole = flt.run(KEY, y)
    assert_allclose(whole.mean["x"], gb.Filter(plane).run(KEY, y).mean["x"], atol=0.25)
    assert_splits(flt, [20], y)
    assert_allclose(
        flt.run_many(KEY, np.stack([y, -y])).mean["x"],
        [whole.mean["x"], -whole.mean["x"]],
        atol=1e-9,
    )


@slow
@pytest.mark.parametrize("solver", [gb.ESRF(200), gb.ParticleFilter(1000)], ids=str)
def test_other_solvers_learn_the_lean(solver):
    level, clean, errors = (x[:1000] for x in simulated(0))
    flt = gb.Filter(MODEL, solver=solver, noise=gb.LearnedMixture())
    assert rmse((flt.run if solver.samples_noise else flt.smooth)(KEY, clean + errors), level) < 0.5


@slow
@pytest.mark.parametrize("solver", [None, gb.ParticleFilter(500)], ids=str)
def test_adaptive_covariance_learns_a_factor_on_a_spread_that_changes(solver):
    def model(y, sd):
        def step(x, row):
            x = sample("x", dist.Normal(x, DRIFT))
            sample("y", dist.Normal(x, row[1]), obs=row[0])
            return x, None

        scan(step, jnp.zeros(()), (y, sd))

    level, clean, _ = simulated(0)
    sd = np.exp(series(STEPS, seed=1))
    y = level + 3 * sd * (clean - level)
    result = gb.Filter(model, solver=solver, noise=gb.AdaptiveCovariance()).run(KEY, y, sd)
    best = gb.Filter(model).run(KEY, y, 3 * sd)
    assert_allclose(result.diagnostics["noise_factor"][300:].mean(), 3, rtol=0.07)
    assert rmse(result, level) < 1.05 * rmse(best, level)
    assert_allclose(
        *(x.diagnostics["log_predictive"][300:].mean() for x in (result, best)), atol=0.03
    )


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        (8 * series(STEPS), r"too wide, but neither.*AdaptiveCovariance"),
        (12 * np.abs(series(STEPS)) ** 1.5, r"too wide and lopsided.*LearnedMixture"),
        (100.0 * (np.arange(STEPS) > 1000), r"lost track.*Anomalies.*persistent"),
    ],
    ids=["wide", "lopsided", "jump"],
)
def test_a_warning_names_what_is_wrong_with_the_residuals(errors, message):
    with pytest.warns(gb.FilterWarning, match=message):
        gb.Filter(MODEL, divergence="robust").run(KEY, errors)


@slow
@pytest.mark.parametrize("wild", [[0], [120], [60, 61, 62]], ids=str)
def test_the_smoother_treats_a_wild_reading_as_a_gap(wild):
    _, clean, errors = simulated(0)
    y, at = (clean + errors)[:200], np.isin(np.arange(200), wild)
    found, gap = (LEARNED.smooth(KEY, np.where(at, x, y)) for x in (-9999, np.nan))
    assert_allclose(found.mean["x"], gap.mean["x"], atol=0.3)
