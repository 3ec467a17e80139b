"""A covariance that has converged is held still, and nothing else changes."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from gbfilter.engine.loop import steady_state as steady
from tests.support import KEY, plane, series

STEPS = 2011
ROUNDING = {"rtol": 1e-12, "atol": 1e-12}


def driven(y, scale):
    def step(carry, _):
        x, t = carry
        x = sample("x", dist.Normal(x + jnp.sin(t), scale(t)))
        sample("y", dist.Normal(x), obs=y[t])
        return (x, t + 1), None

    scan(step, (sample("x0", dist.Normal()), 0), None, length=len(y))


@pytest.mark.parametrize(
    ("model", "y", "settles"),
    [
        (plane, series(STEPS, 2, gaps=[700, (1500, 0), STEPS - 1]), True),
        (lambda y: driven(y, lambda t: 0.5), series(STEPS, gaps=[slice(43, 900, 44)]), True),
        (lambda y: driven(y, lambda t: 0.0), series(STEPS), True),
        (lambda y: driven(y, lambda t: 1.0 + (t > 1500)), series(STEPS), False),
    ],
    ids=["gaps", "a gap in each block", "never converging", "a late change"],
)
def test_it_equals_the_filter_that_never_stops(model, y, settles, monkeypatch):
    used, in_blocks = [], steady.in_blocks
    monkeypatch.setattr(steady, "in_blocks", lambda *args: used.append(1) or in_blocks(*args))
    found, expected = (gb.Filter(model, solver=s).smooth(KEY, y) for s in (gb.Kalman(), gb.EKF()))
    assert bool(used) == settles
    for part in ("mean", "std", "predicted_mean", "predicted_std"):
        assert_allclose(getattr(found, part)["x"], getattr(expected, part)["x"], **ROUNDING)
    assert_allclose(found.log_likelihood, expected.log_likelihood, **ROUNDING)


@pytest.mark.slow
def test_so_does_its_gradient_even_from_the_limit_itself():
    def slope(solver):
        def evidence(q, first, y):
            model = gb.models.local_level
            return gb.Filter(model, solver=solver).log_likelihood(
                KEY, y, drift=q, start_scale=first
            )

        return jax.jit(jax.grad(evidence, (0, 1, 2)))

    found, expected, y = slope(gb.Kalman()), slope(gb.EKF()), series(STEPS, gaps=[1000])
    with jax.enable_x64(True):
        for q, first in ((0.5, 3.0), (0.01, np.sqrt((np.sqrt(1e-8 + 4e-4) - 1e-4) / 2))):
            assert_allclose(
                np.hstack(found(q, first, y)),
                np.hstack(expected(q, first, y)),
                rtol=1e-9,
                atol=1e-12,
            )


def test_an_unobserved_cycle_is_not_taken_for_a_limit():
    def model(y):
        def step(carry, y_t):
            x, cycle = sample("x", dist.Normal(carry[0])), jnp.roll(carry[1], 1)
            sample("y", dist.Normal(x), obs=y_t)
            deterministic("phase", cycle[0])
            return (x, cycle), None

        scan(step, (0.0, sample("cycle", dist.Normal(0.0, jnp.array([1.0, 5.0])))), y)

    result = gb.Filter(model).run(KEY, series(50**2))  # the period divides the blocks' length
    assert_allclose(result.std["phase"], np.resize([5, 1], 50**2))


@pytest.mark.slow
def test_a_slow_component_at_its_limit_keeps_its_gradient_beside_a_fast_one():
    def model(y, q):
        def step(x, y_t):
            x = sample("x", dist.Normal(x, jnp.array([0.3, q])))
            sample("y", dist.Normal(x), obs=y_t)
            return x, None

        limit = (np.sqrt(0.002**4 + 4 * 0.002**2) - 0.002**2) / 2
        scan(step, sample("x0", dist.Normal(0.0, jnp.array([10, limit**0.5]))), y)

    evidence = partial(gb.Filter(model).log_likelihood, KEY, series(STEPS, 2))
    with jax.enable_x64(True):
        expected = (evidence(0.002 + 1e-7) - evidence(0.002 - 1e-7)) / 2e-7
        assert_allclose(jax.grad(evidence)(0.002), expected, rtol=1e-6)
