"""Any split of a series gives the numbers of one run, or is refused."""

import gc
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import KEY, assert_splits, compilations, one_state, plane, series, walk

TABLE = series(20, seed=5)


def counted(y, x):
    slope = sample("slope", dist.Normal())

    def step(carry, _):
        level, t = carry
        level = sample("x", dist.Normal(level + jnp.sin(t) + jnp.asarray(TABLE)[t]))
        sample("y", dist.Normal(level + slope * x[t]), obs=y[t])
        return (level, t + 1), None

    scan(step, (y[0], 0), None, length=len(y))


def with_index(use, index=jnp.arange):
    def model(y, x):
        def step(level, t):
            level = sample("x", dist.Normal(level + use(t, x)))
            return level, sample("y", dist.Normal(level), obs=y[t])

        scan(step, 0.0, index(len(y)))

    return model


def vectorised(y, x):
    path = sample("x", dist.GaussianRandomWalk(0.5, len(y)))
    sample("y", dist.Normal(path + jax.nn.softplus(x)), obs=y)


def panel(y, x):
    def step(level, y_t):
        with plate("series", 2):
            level = sample("x", dist.Normal(level))
            return level, sample("y", dist.Normal(level), obs=y_t)

    scan(step, jnp.zeros(2), jnp.stack([y, x], axis=1))


def moving_average(y, x):
    def step(carry, y_t):
        level = sample("x", dist.Normal(carry[0]))
        return (level, sample("y", dist.Normal(level + carry[1] / 2), obs=y_t)), None

    scan(step, (0.0, 0.0), y)


def autoregression(y, x):
    scan(lambda last, y_t: (sample("y", dist.Normal(last / 2), obs=y_t), None), 0.0, y)


@pytest.mark.parametrize(
    "model",
    [counted, with_index(lambda t, x: x[t]), vectorised, panel, moving_average, autoregression],
    ids=lambda model: model.__name__,
)
@pytest.mark.slow
def test_each_idiom_goes_on(model):
    assert_splits(gb.Filter(model), [3, 4, 5, 6], series(9, gaps=[4]), series(9, seed=1))


@settings(max_examples=10)
@given(st.sets(st.integers(1, 3)), st.integers(0, 99))
@pytest.mark.slow
def test_any_split_gives_the_same_random_numbers(cuts, seed):
    flt = gb.Filter(walk, solver=gb.ParticleFilter(500, proposal="bootstrap"), divergence="robust")
    assert_splits(flt, sorted(cuts), series(4, seed=seed), key=jax.random.key(seed))


def driven_by(prepare):
    def model(y, x):
        def step(level, row):
            level = sample("x", dist.Normal(level + row[1]))
            return level, sample("y", dist.Normal(level), obs=row[0])

        scan(step, 0.0, (y, prepare(x)))

    return model


def late_start(y, x):
    first = sample("first", dist.Normal())
    sample("y0", dist.Normal(first), obs=x[0])
    one_state(start=first)(y)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_index(lambda t, x: jnp.sin(t)), "builds itself"),
        (with_index(lambda t, x: jnp.asarray(TABLE)[t]), "builds itself"),
        (driven_by(lambda x: jnp.arange(len(x)) / 7), "builds itself"),
        (driven_by(lambda x: np.sin(np.arange(len(x)))), "none of the arguments"),
        (driven_by(lambda x: jnp.diff(x, prepend=0.0)), "other rows"),
        (driven_by(jnp.cumsum), "other rows"),
        (driven_by(lambda x: x - x.mean()), "other rows"),
        (lambda y, x: walk(y, r=1 + y.std()), "other rows"),
        (late_start, "cannot be resumed"),
    ],
)
def test_what_would_differ_from_one_run_is_refused(model, message, rows):
    flt = gb.Filter(model)
    state = flt.run(KEY, series(3), series(3, seed=1)).state
    with pytest.raises(gb.ModelError, match=message):
        flt.resume(state, series(rows, seed=2), series(rows, seed=3))


def test_columns_conditions_and_dates():
    frame = pd.DataFrame(series(6, 2), pd.date_range("2024", periods=6), ["y", "x"])
    flt = gb.Filter(lambda frame: driven_by(lambda x: x)(frame["y"], frame["x"]))
    last = assert_splits(flt, [3], frame)
    assert last.time.equals(frame.index[3:])
    with pytest.raises(gb.DataError, match="already seen 2024-01-06"):
        flt.resume(last.state, frame[5:])

    def conditioned(y):
        return gb.Filter(handlers.condition(lambda: gb.models.local_level(steps=3), {"y": y}))

    y = series(6)
    later = conditioned(y[3:]).resume(conditioned(y[:3]).run(KEY).state)
    assert_allclose(
        later.mean["level"], gb.Filter(gb.models.local_level).run(KEY, y).mean["level"][3:]
    )


def test_one_reading_at_a_time_compiles_once_and_keeps_nothing():
    flt, y = gb.Filter(walk), series(1100)
    result = flt.resume(flt.smooth(KEY, y[:3]).state, y[3:4])
    with compilations() as compiled:
        for t in range(4, len(y)):
            result = flt.resume(result.state, y[t : t + 1])
            if t == 100:
                tracemalloc.start()
    gc.collect()  # which also empties the stock of spare tuples that Python keeps
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert (compiled, result.time[0], result.state.steps) == ([], 1099, 1100)
    assert kept < 200_000
    assert_allclose(result.mean["x"][0], flt.run(KEY, y).mean["x"][-1])


def test_a_bad_reading_costs_nothing_and_a_lost_track_is_noticed():
    flt = gb.Filter(walk, divergence="robust")
    state = pickle.loads(pickle.dumps(flt.run(KEY, [0.0]))).state
    state = flt.resume(state, [0.0]).state
    with pytest.raises(gb.DataError, match="infinite observation at step 2"):
        flt.resume(state, [np.inf])

    def drift_away(state):
        for _ in range(60):
            state = flt.resume(state, [1e6]).state

    with pytest.warns(gb.FilterWarning, match="lost track"):
        drift_away(state)


def test_resuming_under_jit():
    flt, y = gb.Filter(walk), jnp.array([1.0, 2.0, 3.0])
    last = jax.jit(flt.resume)(jax.jit(flt.run)(KEY, y[:2]).state, y[2:])
    assert_allclose(last.mean["x"], [2.384615], rtol=1e-6)


@pytest.mark.parametrize(
    ("flt", "y", "message"),
    [
        (gb.Filter(plane, solver=gb.EnKF(10)), np.ones((1, 2)), "has the sites"),
        (gb.Filter(walk), [1.0], "has the solver EnKF"),
        (gb.Filter(walk, solver=gb.EnKF(10), noise=gb.ScaleMixture()), [1.0], "has the noise"),
        (gb.Filter(walk, solver=gb.EnKF(11)), [1.0], r"has shape \(10, 1\)"),
    ],
)
def test_another_filters_state_is_refused(flt, y, message):
    result = gb.Filter(walk, solver=gb.EnKF(10)).run(KEY, [1.0])
    with pytest.raises(gb.ModelError, match=message):
        flt.resume(result.state, y)
    with pytest.raises(TypeError, match=r"result\.state"):
        flt.resume(result, y)
