import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import CLOSE, KEY, level, plane, series, walk


def assert_is_each_run(results, runs):
    for index, run in enumerate(runs):
        for part in ("mean", "std", "predicted_mean", "predicted_std", "diagnostics"):
            for name, expected in getattr(run, part).items():
                assert_allclose(getattr(results, part)[name][index], expected, **CLOSE)
        assert_allclose(results[index].cov("x"), run.cov("x"), **CLOSE)
    assert len(results) == len(runs)


@pytest.mark.parametrize("gaps", [[], [(3, 1, 0)]], ids=["complete", "gaps"])
def test_each_series_gets_its_own_run(gaps):
    flt, ys = gb.Filter(plane), series(5, 6, 2, gaps=gaps)
    results = flt.run_many(KEY, ys)
    assert_is_each_run(results, [flt.run(KEY, y) for y in ys])
    assert (results.std["x"].strides[0] == 0) == (not gaps)  # a shared covariance is held once


@pytest.mark.slow
def test_a_random_solver_gives_each_series_its_own_key_and_goes_on():
    flt, ys = gb.Filter(walk, solver=gb.EnKF(10)), series(3, 2)
    results, keys = flt.run_many(KEY, ys[:, :1]), jax.random.split(KEY, 3)
    assert_allclose(
        flt.resume(results[-1].state, ys[2, 1:]).mean["x"], flt.run(keys[2], ys[2]).mean["x"][1:]
    )


def test_parameters_are_shared_or_each_series_own():
    def model(y, first, r):
        walk(y, numpyro.param("q", 1.0), r, first)

    ys, values = series(3, 4), np.array([0.5, 1.0, 2.0])
    results = gb.Filter(model, params={"q": values}).run_many(KEY, ys, 1 / values, r=0.3)
    assert_is_each_run(
        results,
        [gb.Filter(walk).run(KEY, y, q, 0.3, 1 / q) for y, q in zip(ys, values, strict=True)],
    )
    results = gb.Filter(level, params={"q": values, "r": 1.0}).run_many(KEY, ys)
    assert_allclose(results.predicted_std["x"][:, 0], np.hypot(1, values))


def test_gaps_that_the_program_makes_are_gaps():
    results = gb.Filter(lambda y: walk(jnp.where(y < 0, jnp.nan, y))).run_many(
        KEY, [[1, 2, 3], [1, -9, 3]]
    )
    assert_allclose(results.log_likelihood, [-5.231598, -3.953689], atol=1e-6)


def test_frames_and_transformations():
    frame, flt = pd.DataFrame(series(3, 4), pd.date_range("2024", periods=3)), gb.Filter(walk)
    results = flt.run_many(KEY, frame.T)
    assert results.to_frame().loc[3].index.equals(frame.index)
    assert_allclose(
        jax.jit(flt.run_many)(KEY, frame.T.values).mean["x"], results.mean["x"], atol=1e-6
    )
    assert_allclose(results[jnp.asarray(3)].mean["x"], results.mean["x"][3])
    with pytest.raises(TypeError, match=r"results\[0\]"):
        results.plot()


def test_a_fault_names_its_series():
    ys = series(4, 3)
    ys[2, 1] = np.inf
    with pytest.raises(gb.DataError, match=r"Series 2.*infinite observation at step 1"):
        gb.Filter(walk).run_many(KEY, ys)
    with pytest.raises(gb.DataError, match="first axis over the series"):
        gb.Filter(walk).run_many(KEY, ys[0])


def test_each_argument_may_have_its_gaps_in_another_series():
    def model(y, z):
        def step(carry, rows):
            x = numpyro.sample("x", dist.Normal(carry[0]))
            numpyro.sample("y", dist.Normal(x), obs=rows[0])
            return (x, numpyro.sample("z", dist.Normal(x + carry[1] / 2), obs=rows[1])), None

        scan(step, (0.0, 0.0), (y, z))

    flt, ys, zs = gb.Filter(model), series(2, 5, gaps=[(0, 1)]), series(2, 5, gaps=[(1, 2)])
    expected = [flt.log_likelihood(KEY, y, z) for y, z in zip(ys, zs, strict=True)]
    assert_allclose(flt.run_many(KEY, ys, zs).log_likelihood, expected, **CLOSE)


def test_labels_are_kept_and_checked():
    frame = pd.DataFrame(series(4, 3), [*"abcd"], pd.date_range("2024", periods=3))
    flt = gb.Filter(lambda y, bias=0.0: walk(y - bias))
    assert_allclose(flt.run_many(KEY, frame).to_frame().loc["c", "y"], frame.loc["c"])
    with pytest.raises(gb.DataError, match="out of order"):
        flt.run_many(KEY, frame.iloc[:, ::-1])
    for args, message in (
        ([frame.T], "transpose"),
        ([frame, frame.set_axis([*"wxyz"])], "different labels"),
        ([frame, frame.shift(7, freq="D", axis=1)], "indexes .* differ"),
    ):
        with pytest.warns(gb.FilterWarning, match=message):
            flt.run_many(KEY, *args)


@pytest.mark.parametrize(
    ("q", "message"), [([1, -1, 1], "outside its site's support"), ([1, 1], "first axis of 3")]
)
def test_every_series_parameters_are_checked(q, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(level, params={"q": q, "r": 1.0}).run_many(KEY, series(3, 4))
