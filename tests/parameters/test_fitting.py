from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from gbfilter.models import local_level, simulate
from numpy.testing import assert_allclose
from numpyro import infer, sample
from numpyro.contrib.control_flow import scan
from scipy import integrate, stats
from statsmodels.datasets import nile

import gbfilter as gb
from gbfilter.numerics import gamma_score as scores
from tests.support import KEY, compilations, level, one_state, series, walk

Y = np.array([0.3, -0.6, np.nan, 1.9, 1.1, 2.8, 2.0, 3.5])
SEEN = ~np.isnan(Y)


@pytest.fixture(scope="module")
def exact():
    """The posterior of `level` on a grid of its two scales, from the steps' joint Gaussian."""
    grid = (np.arange(120) + 0.5) / 25
    q, r = (x.ravel() for x in np.meshgrid(grid, grid))
    steps = np.arange(1, len(Y) + 1)
    states = 1 + q[:, None, None] ** 2 * np.minimum.outer(steps, steps)
    data = states[:, SEEN][:, :, SEEN] + r[:, None, None] ** 2 * np.eye(SEEN.sum())
    gains = np.linalg.solve(data, states[:, SEEN])
    distance = Y[SEEN] @ np.linalg.inv(data) @ Y[SEEN]
    joint = np.exp(-(distance + np.linalg.slogdet(2 * np.pi * data)[1]) / 2)
    joint *= stats.halfnorm.pdf(q) * stats.halfnorm.pdf(r) / 25**2
    weights, means = joint / joint.sum(), Y[SEEN] @ gains
    variances = np.einsum("gii->gi", states) - np.sum(gains * states[:, SEEN], axis=1)
    first = {"q": weights @ q, "r": weights @ r, "x": weights @ means}
    second = {"q": weights @ q**2, "r": weights @ r**2, "x": weights @ (means**2 + variances)}
    return first, second, np.log(joint.sum())


def assert_agrees(draws, exact, effective=None):
    """Both moments lie within four Monte Carlo errors."""
    for power, moments in enumerate(exact[:2], 1):
        for name in moments.keys() & set(draws):
            x = np.asarray(draws[name]) ** power
            count = effective or numpyro.diagnostics.effective_sample_size(x)
            assert (abs(x.mean((0, 1)) - moments[name]) < 4 * x.std((0, 1)) / count**0.5).all()


def test_nuts_gives_the_exact_posterior_laid_out_for_arviz(exact):
    y = pd.Series(Y, pd.date_range("2024-01-01", periods=len(Y)))
    sampler = gb.MCMC(level, 400, 1000, 2, target_accept_prob=0.95, progress_bar=True)
    fit = sampler.run(KEY, y)
    assert set(fit.posterior.data_vars) == {"q", "r", "x0", "x"}
    assert_agrees(fit.posterior, exact)
    assert fit.predictions["y"].shape == (2, 1000, 8)
    densities = stats.norm.logpdf(Y, fit.posterior["x"], fit.posterior["r"].values[..., None])
    assert_allclose(fit.log_likelihood["y"], densities[..., SEEN])
    assert (fit.posterior["time"] == y.index).all()
    assert fit.sample_stats["diverging"].dims == ("chain", "draw")
    assert_allclose(fit.observed_data["y"], Y[SEEN])
    params = {name: fit.posterior[name].values[1, 7] for name in "qr"}
    one_step = fit.diagnostics["log_predictive"][1, 7]
    assert_allclose(one_step.sum(), gb.Filter(level, params=params).log_likelihood(KEY, Y))
    with compilations() as events:
        sampler.run(KEY, y + 1)
    assert not events

    ahead = sampler.forecast(KEY, 3, fit, y)
    last, q, r = (fit.posterior[name].values for name in ("x", "q", "r"))
    variance = last[..., -1].var() + np.arange(1, 4) * np.mean(q**2) + np.mean(r**2)
    assert_allclose(ahead.std["y"], variance**0.5, rtol=0.06)
    assert ahead.time[0] == pd.Timestamp("2024-01-09")


@pytest.mark.slow
def test_the_particle_marginal_chain_gives_it_too(exact):
    flt = gb.Filter(level, solver=gb.ParticleFilter(50))
    fit = gb.MCMC(flt, 500, 3000, 2).run(KEY, Y)
    assert fit.attrs["likelihood"] == "exact"
    assert_agrees(fit.posterior, exact)


@pytest.mark.slow
def test_smc_gives_it_and_the_evidence(exact):
    fit = gb.SMC(level, 2000).run(KEY, Y)
    assert_agrees(fit.posterior, exact, effective=1000)
    assert_allclose(fit.attrs["log_evidence"], exact[2], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("marginal", [True, False])
def test_numpyros_own_nuts_gives_it(exact, marginal):
    def masked(y):
        q, r = sample("q", dist.HalfNormal(1.0)), sample("r", dist.HalfNormal(1.0))
        path = sample("x0", dist.Normal()) + q * sample("z", dist.Normal().expand([8])).cumsum()
        sample("y", dist.Normal(numpyro.deterministic("x", path)[SEEN], r), obs=y[SEEN])

    kernel = infer.NUTS(gb.marginalize(level) if marginal else masked, target_accept_prob=0.95)
    mcmc = infer.MCMC(kernel, num_warmup=500, num_samples=3000, progress_bar=False)
    mcmc.run(KEY, Y)
    assert ("x" in mcmc.get_samples()) != marginal
    assert_agrees(mcmc.get_samples(group_by_chain=True), exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(diverged|not mixed)")
def test_simulation_based_calibration():
    rng, ranks, sampler = np.random.default_rng(0), [], gb.MCMC(level, 150, 190, 1)
    for key in jax.random.split(KEY, 80):
        q, r = np.abs(rng.normal(size=2))
        x = rng.normal() + rng.normal(0, q, 10).cumsum()
        draws = sampler.run(key, rng.normal(x, r)).posterior
        kept = (draws["q"][0, ::10], draws["r"][0, ::10], draws["x"][0, ::10, 4])
        ranks.append([np.sum(d.values < true) for d, true in zip(kept, (q, r, x[4]), strict=True)])
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 4, minlength=5)).pvalue > 0.002


def test_maximum_likelihood_on_the_nile():
    vague = {"drift": dist.HalfNormal(1.0), "noise": dist.HalfNormal(1.0), "start_scale": 1e7**0.5}
    model, y = partial(local_level, **vague), nile.load_pandas().data.volume
    found = gb.MAP(model, use_prior=False).run(KEY, y)
    assert_allclose([found["noise"] ** 2, found["drift"] ** 2], [15099, 1469], rtol=0.01)
    assert_allclose(gb.Filter(model, params=found).log_likelihood(KEY, y), -641.5856, atol=1e-3)
    with pytest.warns(gb.FilterWarning, match="not converged"):
        gb.MAP(model, use_prior=False, max_iterations=1).run(KEY, y)


def autoregression(y):
    phi = sample("phi", dist.Normal(0.0, 10.0).expand([2]))
    scale = numpyro.param("scale", 1.0, constraint=dist.constraints.positive)

    def step(past, y_t):
        return jnp.append(sample("y", dist.Normal(phi @ past, scale), obs=y_t), past[0]), None

    scan(step, y[1::-1], y[2:])


def test_a_program_with_no_latent_noise_is_least_squares():
    y = series(60).cumsum()
    found = gb.MAP(autoregression, use_prior=False).run(KEY, y)
    phi, squares, *_ = np.linalg.lstsq(np.column_stack([y[1:-1], y[:-2]]), y[2:])
    assert_allclose([*found["phi"], found["scale"]], [*phi, *np.sqrt(squares / 58)], rtol=1e-5)
    assert "no filter" in str(gb.Filter(autoregression, params=found).explain(y))


def hierarchy(y):
    centre = sample("centre", dist.Normal())
    with numpyro.plate("sensor", 2):
        scales = sample("scales", dist.LogNormal(centre, numpyro.param("width", 0.5)))
        bias = scales * sample("z", dist.Normal())
    sample("calibration", dist.Normal(scales[0], 0.1), obs=1.0)
    numpyro.deterministic("ratio", scales[0] / scales[1])
    one_state(observe=lambda x: dist.Normal(x + bias, scales))(y)


def test_the_marginal_model_holds_the_parameters_and_nothing_else():
    y, values = series(4, 2), {"centre": 0.2, "scales": np.array([0.9, 1.5]), "width": 0.7}
    density, trace = infer.util.log_density(gb.marginalize(hierarchy), (y,), {}, values)
    assert list(trace) == ["centre", "width", "scales", "ratio", "marginal_likelihood"]
    prior = stats.norm.logpdf(0.2) + stats.lognorm.logpdf([0.9, 1.5], 0.7, scale=np.exp(0.2)).sum()
    rest = gb.Filter(hierarchy, params=values).log_likelihood(KEY, y)
    assert_allclose(density, prior + rest, rtol=1e-5)


def test_svi_fits_a_param():
    def model(y):
        walk(y, 0.0, numpyro.param("r", 1.0, constraint=dist.constraints.positive), 0.0)

    y = 3 * series(50)
    svi = infer.SVI(
        gb.marginalize(model), lambda y: None, numpyro.optim.Adam(0.05), infer.Trace_ELBO()
    )
    found = svi.run(KEY, 300, y, progress_bar=False).params["r"]
    assert_allclose(found, np.mean(y**2) ** 0.5, rtol=1e-3)


@pytest.mark.slow
def test_the_robust_fit_sees_through_outliers_in_any_units():
    y = simulate(local_level, KEY, 2000, outliers=0.1, outlier_scale=30)["y"]
    model = partial(local_level, drift=dist.HalfCauchy(1.0), noise=dist.HalfCauchy(1.0))
    robust = gb.MAP(gb.Filter(model, divergence="robust"), use_prior=False)
    found, scaled = (robust.run(KEY, k * y, start_scale=10.0 * k) for k in (1, 1000))
    assert_allclose([found["drift"], found["noise"]], [0.3, 1], rtol=0.25)
    assert_allclose(scaled["noise"], 1000 * found["noise"], rtol=1e-3)
    assert gb.MAP(model).run(KEY, y)["noise"] > 8


def test_the_robust_score_is_its_definition_and_calibrated():
    gamma, law = scores.GAMMA, stats.norm(0, 3)
    norm = integrate.quad(lambda y: law.pdf(y) ** (1 + gamma), -50, 50)[0] ** (gamma / (1 + gamma))
    assert_allclose(np.exp(scores.log_spherical(2 / 3, 3.0)), law.pdf(2) ** gamma / norm, rtol=1e-5)

    def score(theta, y):
        each = scores.log_spherical((y - theta[0]) / jnp.exp(theta[1]), jnp.exp(theta[1]))
        return scores.robust_score(each, np.ones(each.shape, bool))

    slopes, curvatures = (
        jax.jit(jax.vmap(derivative(score), (None, 0)))(np.zeros(2), series(4000, 200, 1))
        for derivative in (jax.grad, jax.hessian)
    )
    # The sampling spread of the estimate, over the spread of the posterior.
    assert_allclose(slopes.std(0) / np.sqrt(-np.diag(curvatures.mean(0))), 1, atol=0.08)


@pytest.mark.slow
def test_a_noisy_estimate_and_an_approximate_filter_are_announced():
    noisy = gb.Filter(level, solver=gb.ParticleFilter(2, proposal="bootstrap"))
    with pytest.warns(gb.FilterWarning) as caught:
        gb.MCMC(noisy, 20, 20, 1).run(KEY, series(200).cumsum())
    assert any("too noisy" in str(warning.message) for warning in caught)
    with pytest.warns(gb.FilterWarning, match="EKF.*approximate"):
        gb.SMC(gb.Filter(level, solver=gb.EKF()), 100).run(KEY, Y)


def improper(y):
    walk(y, sample("q", dist.ImproperUniform(dist.constraints.positive, (), ())))


@pytest.mark.parametrize(
    ("fitter", "message"),
    [
        (gb.MCMC(walk), "no parameter left"),
        (gb.SMC(improper), "'q' cannot be sampled"),
    ],
)
def test_what_cannot_be_fitted_is_refused(fitter, message):
    with pytest.raises(gb.ModelError, match=message):
        fitter.run(KEY, Y)


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart_are_announced():
    def model(y):
        a, b, q = (numpyro.sample(name, dist.HalfNormal()) for name in ("a", "b", "q"))
        walk(y, q, jnp.hypot(a, b))

    for key in map(jax.random.key, range(5)):  # each ends elsewhere on the ridge
        with pytest.warns(gb.FilterWarning, match="does not determine 'a', 'b':"):
            gb.MAP(model, use_prior=False).run(key, series(60).cumsum() + series(60, seed=1))


@pytest.mark.slow
def test_a_robust_fit_that_collapses_onto_rounded_data_is_announced():
    y = np.round(0.6 * series(300))
    with pytest.warns(gb.FilterWarning) as caught:
        gb.MAP(gb.Filter(level, divergence="robust"), use_prior=False).run(KEY, y)
    assert any("coarsely rounded" in str(warning.message) for warning in caught)
