"""A reading that a divergence doubts is doubted where it is fed back."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan

import gbfilter as gb

KEY = jax.random.key(0)
CLEAN = 0.3 * np.sin(np.arange(40.0))
SPOILED = np.where(np.arange(40) == 10, 500.0, CLEAN)
GAPPED = np.where(np.arange(40) == 10, np.nan, CLEAN)


def smoothing(y, link=lambda x: x, drift=0.0):
    scale = numpyro.sample("scale", dist.LogNormal())

    def step(level, y_t):
        if drift:
            level = numpyro.sample("level", dist.Normal(level, drift))
        numpyro.sample("y", dist.Normal(level, scale), obs=y_t)
        return level + 0.4 * link(y_t - level), None

    scan(step, 0.0, y)


def drifting(y):
    smoothing(y, drift=0.2)


def bent(y):
    smoothing(y, lambda x: x + 0.1 * jnp.sin(x), drift=0.2)


def make(model=smoothing, divergence="robust", **options):
    return gb.Filter(model, divergence=divergence, params={"scale": 0.5}, **options)


def levels(y):
    """The predictions of `smoothing`, which a gap leaves as they were."""
    found = [0.0]
    for reading in y[:-1]:
        found.append(found[-1] + 0.4 * np.nan_to_num(reading - found[-1]))
    return np.array(found)


def test_an_outlier_is_nearly_a_gap_and_clean_data_is_untouched():
    assert_allclose(make().run(KEY, CLEAN).predicted_mean["y"], levels(CLEAN), atol=1e-12)
    predicted = make().run(KEY, SPOILED).predicted_mean["y"]
    assert_allclose(predicted[:12], levels(GAPPED)[:12], atol=0.01)
    assert_allclose(predicted, levels(GAPPED), atol=0.1)


def test_a_true_shock_is_followed():
    result = make().run(KEY, CLEAN + 50.0 * (np.arange(40) >= 10))
    assert_allclose(result.predicted_mean["y"][25:], 50.0, atol=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("model", [drifting, bent])
def test_smoothing(model):
    plain, robust = make(model, "kl"), make(model)
    for data, like, tolerance in ((CLEAN, CLEAN, 1e-9), (SPOILED, GAPPED, 0.05)):
        found, expected = robust.smooth(KEY, data), plain.smooth(KEY, like)
        assert_allclose(found.mean["level"], expected.mean["level"], atol=tolerance)
        assert_allclose(found.std["level"], expected.std["level"], atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"divergence": "wolf"},
        {"divergence": "dsm"},
        {"divergence": gb.DSM(2.0, 0.99, per_entry=True)},
        {"solver": gb.ESRF(500)},
        {"solver": gb.ParticleFilter(2000)},
    ],
    ids=str,
)
def test_other_divergences_and_solvers(options):
    assert np.abs(make(drifting, **options).run(KEY, SPOILED).predicted_mean["y"]).max() < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("before", ["kl", "robust"])
def test_resume(before):
    state = make(divergence=before).run(KEY, SPOILED[:8]).state
    found = make().resume(state, SPOILED[8:]).predicted_mean["y"]
    assert_allclose(found, make().run(KEY, SPOILED).predicted_mean["y"][8:], atol=1e-9)


@pytest.mark.slow
def test_substituted_data_is_doubted():
    def model(y):
        def step(level, _):
            return level + 0.4 * (numpyro.sample("y", dist.Normal(level, 0.5)) - level), None

        with numpyro.handlers.substitute(data={"y": y}):
            scan(step, 0.0, None, length=len(y))

    result = gb.Filter(model, divergence="robust").run(KEY, SPOILED)
    assert_allclose(result.predicted_mean["y"], levels(GAPPED), atol=0.1)


@pytest.mark.slow
def test_a_robust_fit():
    errors = 0.5 * np.random.default_rng(0).normal(size=400)
    y = errors + 0.4 * np.r_[0, errors.cumsum()[:-1]]
    y[::20] += 40.0
    flt = gb.Filter(smoothing, divergence="robust")
    assert_allclose(gb.MAP(flt).run(KEY, y)["scale"], 0.5, rtol=0.15)


def test_the_plan_says_whether_feedback_is_doubted():
    def words(flt):
        return " ".join(str(flt.explain(CLEAN)).split())

    assert "also doubted where it is fed back" in words(make())
    assert "also doubted where it is fed back" in words(make(divergence="beta"))
    assert "fed back as it was read" in words(make(lambda y: smoothing(y, jnp.abs)))
    assert "fed back" not in words(make(divergence="kl"))
