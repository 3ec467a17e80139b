"""`Laplace` against a dense Newton's method on NumPyro's own density, and against grids."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro import handlers, infer, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import optimize, stats

import gbfilter as gb
from gbfilter.parameters.sampling.independence import independence_chains
from gbfilter.parameters.sampling.laplace_fits import corrected
from tests.support import KEY, assert_splits, one_state, plane, series

slow = pytest.mark.slow
COUNTS = np.array([3.0, 0, 1, 5, 2, 9, 4, 0])
POISSON = partial(gb.models.poisson_level, drift=0.4)
FITTED = partial(gb.models.poisson_level, drift=dist.HalfNormal(1.0))
FILTER = gb.Filter(POISSON, solver=gb.Laplace())


def dense_laplace(model, y):
    """The evidence, and each site's mode and sd."""
    with jax.enable_x64(True):
        sites = handlers.trace(
            handlers.substitute(handlers.seed(model, 0), substitute_fn=infer.init_to_feasible)
        ).get_trace(y)
        latent = {n: s["value"] for n, s in sites.items() if s["type"] == "sample" and n[0] != "y"}
        start, unravel = ravel_pytree(latent)

        def loss(x):
            return -log_density(model, (y,), {}, unravel(x))[0]

        hessian = jax.jit(jax.hessian(loss))
        found = optimize.minimize(
            jax.jit(jax.value_and_grad(loss)),
            start + 0.01,
            jac=True,
            hess=hessian,
            method="trust-exact",
            tol=1e-9,
        )
        covariance = np.linalg.inv(hessian(found.x))
        evidence = np.linalg.slogdet(2 * np.pi * covariance)[1] / 2 - found.fun
        return evidence, *jax.tree.map(
            np.asarray, (unravel(found.x), unravel(np.sqrt(np.diag(covariance))))
        )


def two_sensors_and_a_coefficient(y, prior=dist.Normal):
    effect = sample("effect", prior())

    def step(x, row):
        x = sample("x", dist.Normal(jnp.array([x[0] + x[1], 0.5 * x[1]]), 0.3).to_event(1))
        sample("y", dist.Binomial(10, logits=x[0] + effect * row[1]), obs=row[0])
        sample("y2", dist.NegativeBinomial2(jnp.exp(x.sum()), 4.0), obs=row[0] // 2)
        return x, None

    scan(step, sample("start", prior().expand([2])), (y, np.arange(len(y)) % 3))


MODELS = {
    "poisson": (POISSON, COUNTS),
    "volatility": (gb.models.stochastic_volatility, np.r_[series(7), 0.0]),
    "two sensors": (two_sensors_and_a_coefficient, COUNTS),
    "flat": (
        partial(
            two_sensors_and_a_coefficient,
            prior=lambda: dist.ImproperUniform(dist.constraints.real, (), ()),
        ),
        COUNTS,
    ),
}


@pytest.mark.parametrize(
    "name", ["poisson", *(pytest.param(x, marks=slow) for x in list(MODELS)[1:])]
)
def test_the_smoother_is_the_gaussian_at_the_mode(name):
    model, y = MODELS[name]
    evidence, mode, std = dense_laplace(model, y)
    result = gb.Filter(model, solver=gb.Laplace()).smooth(KEY, y)
    assert_allclose(result.log_likelihood, evidence, rtol=1e-6)
    for site in mode:
        assert_allclose(result.mean[site], mode[site], atol=1e-5)
        assert_allclose(result.std[site], std[site], atol=1e-5)


@settings(max_examples=10)
@given(st.floats(0, 20))
def test_it_converges_from_far_away(log_rate):
    y = np.full(len(COUNTS), np.round(np.exp(log_rate)))
    result = FILTER.smooth(KEY, y)
    assert result.diagnostics["converged"].all()
    assert_allclose(result.mean["log_rate"][-1], np.log(y[0]), atol=0.1)


@slow
def test_a_gaussian_observation_gives_the_kalman_filter():
    y = series(6, 2, gaps=[1, (3, 0)])
    for method in ("run", "smooth"):
        ours, exact = (
            getattr(gb.Filter(plane, solver=x), method)(KEY, y) for x in (gb.Laplace(), None)
        )
        assert_allclose(ours.log_likelihood, exact.log_likelihood, rtol=1e-6)
        for part in ("mean", "std", "predicted_std"):
            assert_allclose(getattr(ours, part)["x"], getattr(exact, part)["x"], atol=1e-6)
        assert_allclose(ours.predicted_std["y"], exact.predicted_std["y"], rtol=1e-6)


@slow
def test_streams_batches_and_forecasts():
    y = np.where(np.arange(8) == 2, np.nan, COUNTS)
    last = assert_splits(FILTER, [3], y)
    assert_allclose(
        FILTER.run_many(KEY, np.stack([COUNTS, y])).mean["log_rate"][1, 3:], last.mean["log_rate"]
    )
    variance = last.std["log_rate"][-1] ** 2 + 0.16 * np.r_[1, 2]
    expected = np.exp(last.mean["log_rate"][-1] + variance / 2)
    assert_allclose(FILTER.forecast(KEY, 2, y).mean["y"], expected, rtol=1e-6)


@slow
def test_the_implicit_gradient_matches_differences():
    def score(drift):
        return gb.Filter(gb.models.poisson_level, solver=gb.Laplace()).log_likelihood(
            KEY, COUNTS, drift=drift
        )

    with jax.enable_x64(True):
        slope = jax.grad(score)(0.4)
    assert_allclose(slope, (score(0.4001) - score(0.3999)) / 0.0002, rtol=1e-5)


def on_a_grid(y, drift, rate=1.0):
    """The log evidence of `poisson_level`, and the smoothed mean of its log rate."""
    grid = np.linspace(-9, 9, 721)
    move = stats.norm.pdf(grid[:, None], grid, drift)
    move /= move.sum(0)
    fits = np.nan_to_num(stats.poisson.pmf(y[:, None], np.exp(grid)), nan=1.0) ** rate
    forwards, backwards = [stats.norm.pdf(grid, 1, 2) * 0.025], [np.ones_like(grid)]
    for early, late in zip(fits, fits[::-1], strict=True):
        forwards.append(move @ forwards[-1] * early)
        backwards.append(backwards[-1] * late @ move)
    joint = np.array(forwards[1:]) * backwards[-2::-1]
    return np.log(forwards[-1].sum()), joint @ grid / joint.sum(1)


@slow
def test_guided_particles_are_exact():
    y = np.where(np.arange(8) == 2, np.nan, COUNTS)
    evidence, mean = on_a_grid(y, 0.4)
    flt = gb.Filter(POISSON, solver=gb.ParticleFilter(20_000, proposal="laplace"))
    result = flt.smooth(KEY, y)
    assert_allclose([result.log_likelihood, flt.log_likelihood(KEY, y)], evidence, atol=0.005)
    assert_allclose(result.mean["log_rate"], mean, atol=0.015)


@slow
@pytest.mark.parametrize(
    "sampler",
    [partial(gb.MCMC, num_chains=2), partial(gb.SMC, num_particles=2000)],
    ids=["MCMC", "SMC"],
)
def test_samplers_give_the_exact_posterior_with_its_states(sampler):
    y, drifts = np.array([0.0, 0, 1, 0, 6, 0, 0, 2]), np.arange(0.025, 4, 0.05)
    evidences, means = zip(*(on_a_grid(y, drift) for drift in drifts), strict=True)
    weights = np.exp(evidences) * stats.halfnorm.pdf(drifts) * 0.05
    fit = sampler(FITTED).run(KEY, y)
    attrs = fit.posterior.attrs
    assert (attrs["method"], attrs["likelihood"]) == ("Laplace()", "exact")
    assert attrs["pareto_k"] < 0.7
    assert_allclose(fit.posterior["drift"].mean(), np.average(drifts, weights=weights), atol=0.06)
    path = fit.posterior["log_rate"].mean(("chain", "draw"))
    assert_allclose(path, np.average(means, 0, weights), atol=0.12)
    assert_allclose(
        attrs.get("log_evidence", np.log(weights.sum())), np.log(weights.sum()), atol=0.1
    )


def test_weights_with_a_heavy_tail_draw_a_warning():
    log_weights = np.random.default_rng(0).exponential(size=(2, 1000))
    assert corrected(-log_weights, KEY)[1]["pareto_k"] < 0.5
    with pytest.warns(gb.FilterWarning, match="Pareto k"):
        corrected(2 * log_weights, KEY)


@slow
def test_a_fit_chooses_it_and_says_so_and_takes_a_learning_rate():
    y = np.random.default_rng(0).poisson(np.exp(3 + 0.2 * series(30).cumsum())).astype(float)
    for rate in (1.0, 0.5):
        best = optimize.minimize_scalar(
            lambda x, rate=rate: -on_a_grid(y, x, rate)[0], bounds=(0.05, 1)
        )
        with pytest.warns(gb.FilterWarning, match="Laplace approximation"):
            found = gb.MAP(gb.Filter(FITTED, divergence=gb.KL(rate)), use_prior=False).run(KEY, y)
        assert_allclose(found["drift"], best.x, rtol=0.02)


@slow
def test_beta_ignores_outliers_in_counts():
    level = 3 + 0.05 * series(200).cumsum()
    clean = np.random.default_rng(1).poisson(np.exp(level)).astype(float)
    y = np.where(np.arange(200) % 20 == 10, 500.0, clean)
    params = gb.MAP(gb.Filter(FITTED, solver=gb.Laplace(), divergence="beta")).run(KEY, y)
    assert_allclose(params["drift"], 0.05, atol=0.02)
    robust = gb.Filter(FITTED, solver=gb.Laplace(), divergence="beta", params=params)
    for method in ("run", "smooth"):
        found = getattr(robust, method)(KEY, y)
        best = getattr(gb.Filter(FITTED, solver=gb.Laplace(), params=params), method)(KEY, clean)
        errors = [np.std(x.mean["log_rate"] - level) for x in (found, best)]
        assert errors[0] < 1.2 * errors[1]
        assert found.diagnostics["weight"][10::20].max() < 0.01


@slow
@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (lambda x: dist.Poisson(x - 1), "found no mode"),
        (lambda x: dist.Cauchy(x, 0.2), "not concave"),
    ],
)
def test_it_says_when_it_cannot_cope(observe, message):
    flt = gb.Filter(one_state(lambda x: dist.Normal(x, 0.05), observe), solver=gb.Laplace())
    with pytest.warns(gb.FilterWarning) as caught:
        flt.smooth(KEY, COUNTS)
    assert any(message in str(warning.message) for warning in caught)


def test_what_needs_it_or_rules_it_out_is_named():
    with pytest.raises(gb.ModelError, match=r"'effect'.*gb.Laplace\(\)"):
        gb.Filter(two_sensors_and_a_coefficient).explain(COUNTS)
    with pytest.raises(gb.ModelError, match="needs a linear Gaussian state"):
        gb.Filter(one_state(lambda x: dist.Normal(jnp.sin(x))), solver=gb.Laplace()).explain(COUNTS)


def test_independent_proposals_sample_a_skewed_density_and_decline_a_hard_one():
    def log_gamma(x):
        return np.sum(3 * x - np.exp(x), axis=1)

    draws, _ = independence_chains(log_gamma, np.array([5.0, -3.0]), 0, 4, 2000)
    assert_allclose([np.exp(draws).mean(), np.exp(draws).var()], 3, rtol=0.06)

    def ring(x):
        return -((np.hypot(*x.T) - 5) ** 2) * 100

    assert independence_chains(ring, np.array([5.0, 0.0]), 0, 4, 2000) is None


@slow
def test_draws_are_nan_only_until_a_flat_start_is_determined():
    def model(y):
        def step(x, y_t):
            x = sample("x", dist.Normal(x, 0.1))
            sample("y", dist.Poisson(jnp.exp(x)), obs=y_t)
            return x, None

        scan(step, sample("x0", dist.ImproperUniform(dist.constraints.real, (), ())), y)

    result = gb.Filter(model, solver=gb.Laplace()).run(KEY, [np.nan, 400.0])
    counts = result.to_arviz(500).predictions["y"].values.reshape(-1, 2)
    assert np.isnan(counts[:, 0]).all()
    assert_allclose([counts[:, 1].mean(), counts[:, 1].std()], [400, 800**0.5], atol=3)
