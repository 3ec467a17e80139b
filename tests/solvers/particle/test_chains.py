"""Discrete chains that share an effect, against sums over every path and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import gbfilter as gb

KEY = jax.random.key(0)


def colony(y):
    """Nests that are in use or not, under a climate that wanders and is measured."""
    with numpyro.plate("nests", y.shape[1] - 1):
        start = numpyro.sample("start", dist.Bernoulli(0.6))

    def step(carry, row):
        climate = numpyro.sample("climate", dist.Normal(carry[0], 0.7))
        numpyro.sample("gauge", dist.Normal(climate, 2.0), obs=row[0])
        with numpyro.plate("nests", len(row) - 1):
            used = numpyro.sample("used", dist.Bernoulli(logits=climate + 3 * carry[1] - 1.5))
            numpyro.sample("y", dist.Normal(2.0 * used, 1.0), obs=row[1:])
        numpyro.deterministic("total", used.sum())
        return (climate, used), None

    scan(step, (0.0, start), y)


def colony_posterior(y):
    """The log likelihood, the means of `start` and `used`, and the mean climate."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    grid = np.array(list(itertools.product(range(24), repeat=len(y))))
    climate = 0.7 * nodes[grid].cumsum(1)
    paths = np.array(list(itertools.product((0, 1), repeat=len(y) + 1)))
    moves = special.expit(climate[:, None] + 3 * paths[:, :-1] - 1.5)
    prior = np.where(paths[:, 1:], moves, 1 - moves).prod(-1) * np.where(paths[:, 0], 0.6, 0.4)
    joint = prior[..., None] * np.nanprod(stats.norm.pdf(y[:, 1:], 2 * paths[:, 1:, None]), 1)
    mass = (weights / weights.sum())[grid].prod(1) * stats.norm.pdf(y[:, 0], climate, 2).prod(1)
    mass *= joint.sum(1).prod(1)
    shares = mass / mass.sum()
    used = np.einsum("g,gpn,pt->tn", shares, joint / joint.sum(1, keepdims=True), paths)
    return np.log(mass.sum()), used, shares @ climate


@pytest.fixture(scope="module")
def readings():
    y = np.random.default_rng(0).normal(1.0, 1.4, (3, 13))
    y[1, 4] = np.nan
    return y


@pytest.mark.slow
def test_smoother(readings):
    evidence, used, climate = colony_posterior(readings)
    result = gb.Filter(colony).smooth(KEY, readings)
    assert_allclose(result.log_likelihood, evidence, atol=0.2)
    assert_allclose(result.mean["start"], used[0], atol=0.03)
    assert_allclose(result.mean["used"], used[1:], atol=0.03)
    assert_allclose(result.std["used"] ** 2, used[1:] * (1 - used[1:]), atol=0.03)
    assert_allclose(result.mean["total"], used[1:].sum(1), atol=0.25)
    assert_allclose(result.mean["climate"], climate, atol=0.1)


@pytest.mark.slow
def test_paths_and_streams(readings, tmp_path):
    flt = gb.Filter(colony)
    paths = flt.smooth(KEY, readings).to_arviz(4000).posterior
    assert_allclose(paths["used"].values[0].mean(0), colony_posterior(readings)[1][1:], atol=0.05)
    gb.save(flt.run(KEY, readings[:2]).state, tmp_path / "state.npz")
    rest = flt.resume(gb.load(tmp_path / "state.npz"), readings[2:])
    assert_allclose(rest.mean["used"][0], flt.run(KEY, readings).mean["used"][2], atol=1e-9)


def recaptures(history):
    """The Cormack-Jolly-Seber model with a random effect of the year on survival."""
    survival = numpyro.sample("survival", dist.Uniform(0.0, 1.0))

    def step(carry, seen):
        marked, alive = carry
        with numpyro.handlers.reparam(config={"year": LocScaleReparam(0)}):
            year = numpyro.sample("year", dist.Normal(jax.scipy.special.logit(survival), 0.3))
        with numpyro.plate("birds", len(history), dim=-1), numpyro.handlers.mask(mask=marked):
            lives = marked * jax.nn.sigmoid(year) * alive + (1 - marked)
            alive = numpyro.sample("alive", dist.Bernoulli(dist.util.clamp_probs(lives)))
            numpyro.sample("y", dist.Bernoulli(dist.util.clamp_probs(0.8 * alive)), obs=seen)
        return (marked | seen.astype(bool), alive), None

    start = history[:, 0].astype(bool), jnp.ones(len(history), jnp.int32)
    scan(step, start, history[:, 1:].T)


@pytest.mark.slow
def test_fit():
    """With one year after marking, the number of birds seen again is binomial."""
    history = np.array([[1, 1]] * 20 + [[1, 0]] * 20 + [[0, 1]] * 5)
    grid, effects = np.linspace(0.001, 0.999, 999), stats.norm.ppf(np.linspace(0.005, 0.995, 100))
    seen = 0.8 * special.expit(special.logit(grid)[:, None] + 0.3 * effects)
    density = stats.binom.pmf(20, 40, seen).mean(1)
    assert isinstance(
        gb.Filter(recaptures, params={"survival": 0.5}).explain(history).solver, gb.RBPF
    )
    mcmc = gb.MCMC(gb.Filter(recaptures, solver=gb.RBPF(100)), num_warmup=300, num_samples=1000)
    draws = mcmc.run(KEY, history).posterior["survival"].values
    assert_allclose(draws.mean(), grid @ density / density.sum(), atol=0.03)


def epidemic(y, contagion, weather):
    def step(ill, row):
        risk = numpyro.sample("risk", dist.Normal(0.0, 1.0)) if weather else 0.0
        with numpyro.plate("people", len(row)):
            logits = risk + ill - 1 + (ill.mean() if contagion else 0.0)
            ill = numpyro.sample("ill", dist.Bernoulli(logits=logits))
            numpyro.sample("y", dist.Normal(ill, 1.0), obs=row)
        return ill, None

    scan(step, jnp.zeros(y.shape[1], int), y)


@pytest.mark.parametrize(
    ("contagion", "weather", "solver"),
    [(False, True, gb.RBPF), (True, True, gb.ParticleFilter), (True, False, gb.Forward)],
)
def test_chains_that_meet_are_not_taken_apart(contagion, weather, solver):
    plan = gb.Filter(epidemic).explain(np.zeros((5, 4)), contagion, weather)
    assert type(plan.solver) is solver


def shifted(y):
    """It is also linear and Gaussian given its discrete sites."""

    def step(on, row):
        shift = numpyro.sample("shift", dist.Normal(0.0, 1.0))
        with numpyro.plate("units", len(row)):
            on = numpyro.sample("on", dist.Bernoulli(0.2 + 0.6 * on))
            numpyro.sample("y", dist.Normal(on + shift, 2.0), obs=row)
        return on, None

    scan(step, jnp.zeros(y.shape[1], int), y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "earlier",
    [gb.ParticleFilter(), gb.RBPF(sampled="discrete")],
    ids=str,
)
def test_a_state_of_an_earlier_default_resumes(earlier):
    y, old = np.random.default_rng(0).normal(size=(4, 9)), gb.Filter(shifted, solver=earlier)
    state = old.run(KEY, y[:2]).state
    expected = old.resume(state, y[2:]).log_likelihood
    assert_allclose(gb.Filter(shifted).resume(state, y[2:]).log_likelihood, expected)
