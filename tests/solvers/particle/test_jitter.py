"""Jitter keeps every site within its support."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb
from tests.support import KEY

Y = 0.3 * np.random.default_rng(4).normal(size=25)


def test_a_scale_near_its_bound_gets_its_posterior():
    def model(y):
        scale = sample("scale", dist.Uniform(0.01, 3.0))

        def step(x, y_t):
            x = sample("x", dist.Normal(0.0, scale))
            sample("y", dist.Normal(x, 0.25), obs=y_t)
            return x, None

        scan(step, 0.0, y)

    grid = np.linspace(0.01, 3.0, 3000)
    weights = np.exp(stats.norm.logpdf(Y[:, None], 0, np.hypot(grid, 0.25)).sum(0))
    mean = np.average(grid, weights=weights)
    std = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    result = gb.Filter(model, solver=gb.ParticleFilter(5000, jitter=0.2)).run(KEY, Y)
    assert result.mean["scale"] == pytest.approx(mean, abs=0.25 * std)
    assert result.std["scale"] == pytest.approx(std, rel=0.25)


@pytest.mark.slow
def test_no_particle_leaves_a_support_of_any_kind():
    def model(y):
        top = sample("top", dist.HalfNormal(1.0))
        below = sample("below", dist.Uniform(0.0, top))
        shares = sample("shares", dist.Dirichlet(jnp.full(3, 0.5)))
        heading = sample("heading", dist.VonMises(3.1, 4.0))

        def step(carry, y_t):
            size, drift = carry
            inside = [below > 0, below <= top, shares.min() >= 0, abs(shares.sum() - 1) < 1e-9]
            inside += [size > 0, abs(heading) <= jnp.pi]
            deterministic("outside", 1.0 - jnp.all(jnp.array(inside)))
            size = sample("size", dist.TruncatedNormal(size, 0.3, low=0.0))
            drift = sample("drift", dist.Uniform(drift - 0.1, drift + 0.1))
            mean = drift + shares[0] * jnp.sin(heading)
            sample("y", dist.Normal(mean, 0.2 + size * top + below), obs=y_t)
            return (size, drift), None

        scan(step, (0.1, 0.0), y)

    result = gb.Filter(model, solver=gb.ParticleFilter(1000, 0.9, jitter=0.5)).run(KEY, Y)
    assert not result.mean["outside"].any()
    assert np.cos(result.mean["heading"]) < -0.9
