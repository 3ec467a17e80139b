"""The front door: what goes in, what comes out, and what is compiled."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gbfilter as gb
from tests.support import KEY, compilations, level, one_state, series, traced_shapes, walk

GAPPED = [1.0, np.nan, 3.0]


@pytest.mark.parametrize(
    "y",
    [
        GAPPED,
        [1, None, 3],
        [[1], [pd.NA], [3]],
        np.array(GAPPED, "float32"),
        jnp.array(GAPPED),
        np.ma.masked_equal([1, -999, 3], -999),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.DataFrame({"y": GAPPED}, dtype="Float64"),
        xr.DataArray(GAPPED),
    ],
    ids=lambda y: type(y).__name__,
)
def test_every_container_goes_in(y):
    result = gb.Filter(walk).run(KEY, y)
    assert_allclose(result.log_likelihood, -3.953689, atol=1e-6)
    assert type(result.mean["x"]) is np.ndarray
    assert (result.mean["x"].dtype, result.mean["x"].shape) == (np.float64, (3,))


@pytest.mark.parametrize("solver", [None, gb.ParticleFilter(200)], ids=str)
def test_new_data_and_parameters_compile_nothing(solver):
    def run(seed, q, y):
        flt = gb.Filter(level, params={"q": q, "r": 1.0}, solver=solver, divergence=gb.DSM(q))
        return flt.run(jax.random.key(seed), y).log_likelihood

    with compilations() as first:
        before = run(0, 1.0, series(7))
    with compilations() as second:
        after = run(1, 2, series(7, gaps=[2], seed=1))
    assert first
    assert not second
    assert before != after


def test_keep_limits_what_is_recorded():
    result = gb.Filter(walk, keep="y").run(KEY, GAPPED)
    assert (list(result.mean), list(result.predicted_mean)) == ([], ["y"])


def test_the_likelihood_stores_nothing_for_each_step():
    shapes = traced_shapes(gb.Filter(walk).log_likelihood, KEY, np.zeros(1234))
    assert not any(1234 in shape for shape in shapes)


def test_vmap_maps_over_series():
    ys, flt = series(2, 3), gb.Filter(walk)
    batch = jax.vmap(flt.run, (None, 0))(KEY, ys)
    assert_allclose(batch.mean["x"][1], flt.run(KEY, ys[1]).mean["x"], atol=1e-6)


def test_importing_changes_no_setting():
    code = """
import os, jax, numpyro
state = lambda: (dict(os.environ), dict(jax.config.values))
before = state()
import gbfilter.models
assert state() == before
numpyro.set_host_device_count(3)  # which does nothing once the backend has started
assert jax.device_count() == 3
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gb.Filter(walk).run(np.ones(3)), TypeError, "random key"),
        (lambda: gb.Filter(walk, solver=gb.Kalman), TypeError, r"gb.Kalman\(\)"),
        (lambda: gb.Filter(walk, divergence="robsut"), ValueError, "Did you mean 'robust'"),
        (lambda: gb.KL(0), ValueError, "learning_rate"),
        (lambda: gb.DSM(plateau=1), ValueError, "plateau"),
        (lambda: gb.WoLF(weighting="imq"), ValueError, "`c`"),
        (lambda: gb.WoLF(weighting="gated"), ValueError, "Did you mean 'gate'"),
        (lambda: gb.Beta(np.nan), ValueError, "beta"),
        (lambda: gb.ParticleFilter(1e3), ValueError, "num_particles"),
    ],
)
def test_a_bad_argument_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_global_array_serves_both_precisions():
    start = np.array([5e6 + 0.01])
    own = jax.jit(lambda x: x + start)
    own(0.0)
    result = gb.Filter(one_state(start=start)).run(KEY, [None])
    assert result.mean["x"][0, 0] == start[0]
    assert jax.jit(lambda x: x - start)(0.0).dtype == np.float32
