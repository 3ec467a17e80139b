"""Against a sum over every sequence of the discrete states."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb
from tests.support import KEY, one_state

MOVES = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])
Y = np.array([0.2, 2.5, np.nan, 0.9, -1.0])
SEEN = ~np.isnan(Y)
PATHS = np.array(list(itertools.product(range(3), repeat=6)))  # the initial state, and five steps
PRIOR = np.array([0.5, 0.5, 0])[PATHS[:, 0]] * MOVES[PATHS[:, :-1], PATHS[:, 1:]].prod(1)


def move(z):
    return dist.Categorical(jnp.asarray(MOVES)[z])


def first_order(y, scale=1.0):
    one_state(move, lambda z: dist.Normal(z, scale), sample("x0", dist.Bernoulli(0.5)))(y)


def second_order(y):
    def step(carry, y_t):
        z = sample("x", move(carry[0]))
        sample("y", dist.Normal(z - 0.5 * carry[1]), obs=y_t)
        return (z, carry[0]), None

    scan(step, (sample("x0", dist.Bernoulli(0.5)), 0), y)


@pytest.mark.parametrize(
    ("model", "means"),
    [
        (first_order, PATHS[:, 1:]),
        (second_order, PATHS[:, 1:] - 0.5 * np.pad(PATHS[:, :-2], ((0, 0), (1, 0)))),
    ],
)
def test_forward_is_exact(model, means):
    flt, joint = (
        gb.Filter(model),
        PRIOR[:, None] * np.cumprod(np.where(SEEN, stats.norm.pdf(Y, means), 1), 1),
    )
    plan, filtered, smoothed = flt.explain(Y), flt.run(KEY, Y), flt.smooth(KEY, Y)
    assert (plan.solver, plan.exact) == (gb.Forward(), True)
    assert_allclose(filtered.log_likelihood, np.log(joint[:, -1].sum()))
    assert_allclose(filtered.mean["x"], np.sum(joint * PATHS[:, 1:], 0) / joint.sum(0))
    weights = joint[:, -1] / joint[:, -1].sum()
    assert_allclose([smoothed.mean["x0"], *smoothed.mean["x"]], weights @ PATHS)
    paths = smoothed.to_arviz(10_000).posterior["x"].values.reshape(-1, 5)
    assert_allclose(np.cov(paths.T), np.cov(PATHS[:, 1:].T, aweights=weights, ddof=0), atol=0.02)


def test_forward_has_a_gradient():
    with jax.enable_x64(True):
        evidence = jax.jit(
            jax.value_and_grad(lambda r: gb.Filter(first_order).log_likelihood(KEY, Y, r))
        )
        assert_allclose(
            evidence(1.0)[1], (evidence(1.0001)[0] - evidence(0.9999)[0]) / 2e-4, rtol=1e-5
        )


def test_forward_takes_a_first_observation_before_the_scan():
    def model(y):
        first = sample("x0", dist.Bernoulli(0.5))
        sample("y0", dist.Normal(first), obs=y[0])
        one_state(move, start=first)(y[1:])

    expected = PRIOR @ np.where(SEEN, stats.norm.pdf(Y, PATHS[:, :5]), 1).prod(1)
    assert_allclose(gb.Filter(model, solver=gb.Forward()).log_likelihood(KEY, Y), np.log(expected))


def switching(y):
    def step(carry, y_t):
        z = sample("z", move(carry[0]))
        x = sample("x", dist.Normal(carry[1] + z - 1, jnp.array([0.1, 0.5, 2.0])[z]))
        sample("y", dist.Normal(x, 0.1 + z / 10), obs=y_t)
        return (z, x), None

    scan(step, (sample("z0", dist.Bernoulli(0.5)), 0.0), y)


@pytest.mark.slow
def test_a_regime_over_a_linear_model_is_rao_blackwellised():
    z = PATHS[:, 1:]
    means, roots = np.cumsum(z - 1, 1), np.tri(5) * np.array([0.1, 0.5, 2.0])[z][:, None]
    states = roots @ roots.mT
    data = (states + (0.1 + z[:, None] / 10) ** 2 * np.eye(5))[:, SEEN][:, :, SEEN]
    pull = np.linalg.solve(data, (Y - means)[:, SEEN, None])[..., 0]
    distance = np.sum(pull * (Y - means)[:, SEEN], 1)
    joint = PRIOR * np.exp(-(distance + np.linalg.slogdet(2 * np.pi * data)[1]) / 2)
    expected = joint @ (means + (states[:, :, SEEN] @ pull[..., None])[..., 0]) / joint.sum()

    result = gb.Filter(switching, solver=gb.RBPF(20_000)).smooth(KEY, Y)
    assert_allclose(result.log_likelihood, np.log(joint.sum()), atol=0.06)
    assert_allclose(
        [result.mean["x"], result.mean["z"]], [expected, joint @ z / joint.sum()], atol=0.04
    )
    draws = result.to_arviz(2000).posterior["x"]
    assert_allclose(draws.std(("chain", "draw")), result.std["x"], rtol=0.06)
