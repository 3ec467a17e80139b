"""What a fit climbs under a learning rate or a robust divergence, against algebra and sums."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import gbfilter as gb
from tests.support import KEY

Y = np.array([0.3, -0.6, np.nan, 1.9, 1.1])
SEEN = ~np.isnan(Y)
PAIRS = np.array([[0.3, 1.0], [np.nan, -0.4], [np.nan, np.nan], [1.9, 0.7]])
CORRELATED = np.array([[1.0, 0.6], [0.6, 2.0]])
RATE, NOISE = 0.4, 1.7
slow = partial(pytest.param, marks=pytest.mark.slow)


def climbed(model, y, divergence=None, solver=None, noise=NOISE):
    """The marginal model's factor."""
    marginal = gb.marginalize(gb.Filter(model, solver=solver, divergence=divergence or gb.KL(RATE)))
    with jax.enable_x64():
        trace = handlers.trace(handlers.substitute(marginal, {"noise": noise})).get_trace(y)
        return float(trace["marginal_likelihood"]["fn"].log_factor)


def drifting(y, sensor=dist.Normal, inside=None, outside=None, power=None):
    noise = sample("noise", dist.HalfNormal(2.0))
    if outside:
        outside(noise)

    def step(x, y_t):
        x = sample("x", dist.Normal(x, 1.0))
        with handlers.scale(scale=power) if power else handlers.mask():
            sample("y", sensor(x, noise), obs=y_t)
        if inside:
            inside(noise)
        return x, None

    scan(step, 0.0, y)


def tempered_walk(y, errors, rate=RATE):
    """Each column of `y` reads one random walk, with this covariance of errors at each step."""
    y = y.reshape(len(y), -1)
    steps, seen = np.arange(1, len(y) + 1), ~np.isnan(y.ravel())
    states = np.kron(np.minimum.outer(steps, steps), np.ones((y.shape[1],) * 2))[seen][:, seen]
    errors = np.kron(np.eye(len(y)), errors)[seen][:, seen]
    peak, wider = (stats.multivariate_normal(cov=c).logpdf(0) for c in (errors, errors / rate))
    evidence = stats.multivariate_normal(cov=states + errors / rate).logpdf(y.ravel()[seen])
    return evidence + rate * peak - wider


@pytest.mark.parametrize(
    ("solver", "error"),
    [
        (gb.Kalman(), 1e-9),
        slow(gb.UKF(), 1e-9),
        slow(gb.MeanField(), 1e-9),
        slow(gb.EnKF(4000), 0.05),
        slow(gb.GMMEnKF(4000), 0.05),
        slow(gb.ParticleFilter(20_000, proposal="bootstrap"), 0.03),
        slow(gb.ParticleFilter(20_000, proposal="optimal"), 0.03),
        slow(gb.ParticleFilter(20_000, proposal="linearised"), 0.03),
    ],
    ids=str,
)
def test_the_tempered_evidence_with_correlated_noise_and_gaps(solver, error):
    def sensor(x, noise):
        return dist.MultivariateNormal(x * jnp.ones(2), noise**2 * CORRELATED)

    found = climbed(partial(drifting, sensor=sensor), PAIRS, solver=solver)
    assert_allclose(found, tempered_walk(PAIRS, NOISE**2 * CORRELATED), atol=error)


def test_every_observed_site_and_factor_is_tempered():
    model = partial(
        drifting,
        inside=lambda noise: numpyro.factor("pull", -(noise**2)),
        outside=lambda noise: sample("count", dist.Poisson(noise), obs=3),
        power=0.5,
    )
    others = stats.poisson.logpmf(3, NOISE) - len(Y) * NOISE**2
    assert_allclose(climbed(model, Y), tempered_walk(Y, NOISE**2, RATE / 2) + RATE * others)


@pytest.mark.slow
def test_the_tempered_evidence_of_a_plate_and_of_a_long_series():
    def many(y):
        noise = sample("noise", dist.HalfNormal(2.0))

        def step(x, y_t):
            with numpyro.plate("series", 2):
                x = sample("x", dist.Normal(x, 1.0))
                sample("y", dist.Normal(x, noise), obs=y_t)
            return x, None

        scan(step, jnp.zeros(2), y)

    assert_allclose(climbed(many, PAIRS), sum(tempered_walk(y, NOISE**2) for y in PAIRS.T))
    y = np.random.default_rng(0).normal(size=2100)  # long enough for the steady state
    scaled = gb.Filter(partial(drifting, power=RATE), params={"noise": NOISE})
    assert_allclose(climbed(drifting, y), scaled.log_likelihood(KEY, y))


@pytest.mark.slow
def test_the_tempered_evidence_of_a_hidden_markov_model():
    moves = np.array([[0.8, 0.2], [0.3, 0.7]])

    def regimes(y):
        noise = sample("noise", dist.HalfNormal(2.0))

        def step(z, y_t):
            z = sample("z", dist.Categorical(jnp.asarray(moves)[z]))
            sample("y", dist.Laplace(2.0 * z, noise), obs=y_t)
            return z, None

        scan(step, 0, y)

    terms = [
        np.log(moves[(0, *z[:-1]), z]).sum()
        + RATE * np.nansum(stats.laplace.logpdf(Y, 2.0 * np.array(z), NOISE))
        for z in itertools.product(range(2), repeat=len(Y))
    ]
    assert_allclose(climbed(regimes, Y), special.logsumexp(terms))


@pytest.mark.slow
def test_a_missing_observation_that_is_fed_back_is_a_state():
    def autoregression(y):
        noise = sample("noise", dist.HalfNormal(2.0))
        scan(lambda last, y_t: (sample("y", dist.Normal(last / 2, noise), obs=y_t), None), 0.0, y)

    grid = np.linspace(-15, 15, 3001)
    paths = np.where(SEEN, Y, grid[:, None])
    terms = stats.norm.logpdf(paths, np.pad(paths[:, :-1], ((0, 0), (1, 0))) / 2, NOISE)
    expected = special.logsumexp(terms @ np.where(SEEN, RATE, 1)) + np.log(0.01)
    assert_allclose(climbed(autoregression, Y), expected)
    assert_allclose(climbed(autoregression, Y[:2]), RATE * terms[0, :2].sum())


@pytest.mark.slow
def test_smc_finds_the_tempered_evidence_and_says_so():
    grid = (np.arange(500) + 0.5) / 50
    terms = [tempered_walk(Y, x**2) for x in grid] + stats.halfnorm(0, 2).logpdf(grid)
    fit = gb.SMC(gb.Filter(drifting, divergence=gb.KL(RATE), keep=[])).run(KEY, Y)
    assert fit.attrs["likelihood"] == "tempered"
    assert_allclose(fit.attrs["log_evidence"], special.logsumexp(terms) - np.log(50), atol=0.05)
    assert fit.diagnostics["log_evidence"] == fit.attrs["log_evidence"]
    assert "diverging" not in fit.sample_stats


def test_a_rate_above_one_needs_a_known_spread():
    with pytest.raises(gb.ModelError, match=r"without bound as the spread of 'y'.*'noise'"):
        gb.MAP(gb.Filter(drifting, divergence=gb.KL(2.0))).run(KEY, Y)
    shifted = partial(drifting, sensor=lambda x, shift: dist.Normal(x + shift, 0.5))
    assert_allclose(climbed(shifted, Y, gb.KL(2.0)), tempered_walk(Y - NOISE, 0.25, 2.0))


def test_a_robust_fit_counts_factors_and_outside_observations_in_full():
    model = partial(
        drifting,
        inside=lambda noise: numpyro.factor("pull", -(noise**2)),
        outside=lambda noise: sample("count", dist.Poisson(noise), obs=3),
    )
    added = climbed(model, Y, "robust") - climbed(drifting, Y, "robust")
    assert_allclose(added, stats.poisson.logpmf(3, NOISE) - len(Y) * NOISE**2)


def test_a_robust_fit_refuses_what_it_cannot_score():
    with pytest.raises(gb.ModelError, match=r"'y' is under `handlers\.scale`"):
        climbed(partial(drifting, power=0.5), Y, "robust")
    counted = partial(drifting, inside=lambda noise: sample("count", dist.Poisson(noise), obs=3))
    with pytest.raises(gb.ModelError, match="'count' is not Gaussian and does not depend"):
        climbed(counted, Y, "robust")
