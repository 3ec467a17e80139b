"""A gross error among the readings that fix a flat start must count for as little as a gap."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import gbfilter as gb
from tests.support import KEY

PARAMS = {"noise": 1.0, "level_drift": 0.1}
Y = 500 + np.random.default_rng(5).normal(size=48)
slow = pytest.mark.slow


def changed(y, steps, value):
    y = y.copy()
    y[steps] = value
    return y


@pytest.mark.parametrize(
    "choice",
    [
        {"divergence": "robust"},
        pytest.param({"noise": gb.Anomalies()}, marks=slow),
        pytest.param({"noise": gb.LearnedMixture()}, marks=slow),
    ],
    ids=str,
)
def test_a_sentinel_that_fixes_a_flat_level(choice):
    flt, plain = (gb.Filter(gb.models.structural, params=PARAMS, **x) for x in (choice, {}))
    late = changed(Y, slice(5), np.nan)
    for y, steps, value in [
        (Y, 0, -9999),
        (Y, 0, 0),
        (Y, 0, 1e20),
        (Y, [0, 1], -9999),
        (late, 5, 0),
    ]:
        expected = plain.smooth(KEY, changed(y, steps, np.nan), slope=False).mean["level"]
        result = flt.smooth(KEY, changed(y, steps, value), slope=False)
        assert_allclose(result.mean["level"], expected, atol=0.4)
        assert result.diagnostics["weight"][steps].max() < 0.01
        assert_allclose(result.predicted_mean["level"][15:], 500, atol=1.5)


def test_a_peak_that_the_model_explains_is_kept():
    x = np.arange(48) % 12 == 0
    y, flt = Y + 3000 * x, gb.Filter(gb.models.structural, params=PARAMS, divergence="robust")
    found = flt.smooth(KEY, y, 1.0 * x, slope=False).mean["coefficients"]
    assert_allclose(found, y[x].mean() - y[~x].mean(), atol=1.0)


@slow
def test_float32_takes_a_reading_whose_square_overflows():
    flt = gb.Filter(gb.models.local_level, noise=gb.Anomalies())
    level = jax.jit(lambda y: flt.run(KEY, y).mean["level"])
    expected = level(changed(Y - 500, 20, np.nan).astype(np.float32))[21:]
    for value in (1e20, -3e38):
        found = level(changed(Y - 500, 20, value).astype(np.float32))
        assert np.isfinite(found).all()
        assert_allclose(found[21:], expected, atol=0.1)
