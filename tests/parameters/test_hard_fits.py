"""Fits that start on a plateau, and values that were rounded to float32."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density

import gbfilter as gb
from tests.support import KEY, series, walk


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_a_scale_does_not_stay_collapsed(unit):
    def with_prior(drift):
        return lambda y: walk(y, sample("q", drift), sample("r", dist.HalfNormal(2 * unit)), unit)

    y = unit * (0.3 * series(150).cumsum() + 0.5 * series(150, seed=1))
    priors = dist.LogNormal(-25.0, 2.0), dist.HalfNormal(unit)
    shy, bold = (gb.MAP(with_prior(prior), use_prior=False).run(KEY, y) for prior in priors)
    assert_allclose([shy["q"], shy["r"]], [bold["q"], bold["r"]], rtol=1e-3)


def test_marginalize_checks_its_input_in_the_default_precision():
    def counts(y):
        def step(rate, y_t):
            return weight * rate + sample("y", dist.Exponential(1 / rate), obs=y_t), None

        weight = sample("weight", dist.Uniform())
        scan(step, jnp.var(y), y)

    y, at = np.array([1.0, 2.0, 4.0]), {"weight": 0.5}
    found, expected = (log_density(m, (y,), {}, at)[0] for m in (gb.marginalize(counts), counts))
    assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(gb.DataError, match="support"):
        log_density(gb.marginalize(counts), (-y,), {}, at)


def test_a_float32_draw_is_inside_its_support():
    def model(y):
        walk(y, sample("root", dist.LKJCholesky(3))[2, 2])

    root = np.asarray(dist.LKJCholesky(3).sample(KEY), np.float32)
    assert gb.Filter(model, params={"root": root}).explain([1.0]).exact
    with pytest.raises(gb.ModelError, match="outside"):
        gb.Filter(model, params={"root": 1.01 * root}).explain([1.0])
