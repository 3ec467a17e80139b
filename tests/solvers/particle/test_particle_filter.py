import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import sample
from numpyro.contrib.control_flow import scan
from scipy import stats

import gbfilter as gb
from gbfilter.solvers.particle.resampling import SCHEMES
from tests.grid import GRID, grid_filter
from tests.support import KEY, one_state, plane, series, walk

MANY = gb.ParticleFilter(50_000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["run", "smooth"])
def test_converges_to_kalman(method):
    y = series(5, 2, gaps=[0, (2, 1)])
    exact, found = (getattr(gb.Filter(plane, solver=s), method)(KEY, y) for s in (None, MANY))
    assert list(found.mean) == list(exact.mean)
    for field in ("mean", "std", "predicted_mean", "predicted_std"):
        for name, expected in getattr(exact, field).items():
            assert_allclose(getattr(found, field)[name], expected, atol=0.03)
    assert_allclose(found.cov("x"), exact.cov("x"), atol=0.04)
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.03)


@pytest.mark.parametrize(
    ("observe", "density", "y"),
    [
        (
            lambda x: dist.Poisson(jnp.exp(x)),
            lambda y: stats.poisson.pmf(y, np.exp(GRID)),
            [2, None, 0, 5],
        ),
        (
            lambda x: dist.Normal(0, jnp.exp(x / 2)),
            lambda y: stats.norm.pdf(y, 0, np.exp(GRID / 2)),
            [2, -0.1, None, 3],
        ),
        (
            lambda x: dist.Uniform(x - 1, x + 1),
            lambda y: stats.uniform.pdf(y, GRID - 1, 2),
            [0.5, 1, None, 2],
        ),
    ],
    ids=["counts", "volatility", "bounded"],
)
def test_matches_a_grid(observe, density, y):
    result = gb.Filter(one_state(observe=observe), solver=MANY).run(KEY, y)
    mean, std, evidence = grid_filter(y, lambda y, prior: density(y))
    assert_allclose(result.mean["x"], mean, atol=0.03)
    assert_allclose(result.std["x"], std, atol=0.03)
    assert_allclose(result.log_likelihood, evidence, atol=0.04)


@pytest.mark.slow
def test_a_hidden_markov_model_matches_the_forward_algorithm():
    moves, emits = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])

    def model(y):
        move, emit = (lambda z, p=p: dist.Categorical(jnp.asarray(p)[z]) for p in (moves, emits))
        one_state(move, emit, sample("z0", dist.Bernoulli(0.5)))(y)

    y, belief, expected, evidence = [0, 2, None, 2, 1], np.array([0.5, 0.5]), [], 0
    for symbol in y:
        belief = belief @ moves * (1 if symbol is None else emits[:, symbol])
        evidence += np.log(belief.sum())
        belief /= belief.sum()
        expected.append(belief[1])
    result = gb.Filter(model, solver=MANY).run(KEY, y)
    assert_allclose(result.mean["x"], expected, atol=0.01)
    assert_allclose(result.log_likelihood, evidence, atol=0.03)
    assert np.isfinite(result.predicted_mean["y"]).all()
    assert result.to_arviz(10).posterior["x"].dtype.kind == "i"


def test_a_chosen_particle_filter_carries_a_parameter():
    def model(y):
        rate = sample("rate", dist.Gamma(2.0, 1.0))

        def step(_, y_t):
            sample("y", dist.Poisson(rate), obs=y_t)
            numpyro.factor("penalty", -rate)
            return None, None

        scan(step, None, y)

    result = gb.Filter(model, solver=MANY).run(KEY, [3, 1, 4])
    assert_allclose([result.mean["rate"], result.std["rate"]], [10 / 7, 10**0.5 / 7], rtol=0.02)


def test_resamples_only_when_the_weights_are_uneven():
    y = series(30)
    never = gb.Filter(walk, solver=gb.ParticleFilter(2000, resample_below=0, proposal="bootstrap"))
    with pytest.warns(gb.FilterWarning, match="collapsed.*first at step"):
        never.run(KEY, y)
    assert (
        gb.Filter(walk, solver=gb.ParticleFilter(2000)).run(KEY, y).diagnostics["ess"].min() > 100
    )


def test_an_impossible_observation_is_skipped_with_a_warning():
    flt = gb.Filter(
        one_state(observe=lambda x: dist.Uniform(x - 2, x + 2)), solver=gb.ParticleFilter(500)
    )
    with pytest.warns(gb.FilterWarning, match="'y' at step 1 has log density -inf"):
        result = flt.run(KEY, [1, -200, 1])
    assert np.isfinite(result.mean["x"]).all()


def test_a_gradient_is_refused():
    flt = gb.Filter(walk, solver=gb.ParticleFilter(10))
    with pytest.raises(gb.ModelError, match="cannot be differentiated"):
        jax.grad(lambda q: flt.log_likelihood(KEY, np.ones(3), q))(1.0)


@pytest.mark.parametrize("name", SCHEMES)
def test_resampling_is_unbiased(name):
    weights = np.array([0, 0.02, 0.4, 0, 0.33, 0.25, 0], "float32")
    ancestors = jax.jit(jax.vmap(SCHEMES[name], (0, None)))(jax.random.split(KEY, 20_000), weights)
    counts = (np.asarray(ancestors)[..., None] == np.arange(7)).sum(1)
    assert_allclose(counts.mean(0), 7 * weights, atol=0.03)
    assert not counts[:, weights == 0].any()
    assert (
        name == "multinomial" or (counts > 7 * weights - (2 if name == "stratified" else 1)).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("proposal", ["bootstrap", "linearised", "optimal"])
def test_the_likelihood_is_unbiased_with_four_particles(proposal):
    y, flt = (
        np.array([np.nan, 1.0, -1.0, 0.5]),
        gb.Filter(walk, solver=gb.ParticleFilter(4, proposal=proposal)),
    )
    estimates = jax.jit(jax.vmap(lambda key: flt.log_likelihood(key, y)))(
        jax.random.split(KEY, 40_000)
    )
    ratios = np.exp(
        estimates - grid_filter([None, *y[1:]], lambda y, _: stats.norm.pdf(y, GRID))[2]
    )
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / 200


@pytest.mark.slow
def test_a_sharp_sensor_is_no_trouble_and_long_paths_stay_apart():
    y, flt = series(300).cumsum(), gb.Filter(one_state(), solver=gb.ParticleFilter(1000))
    assert "optimal proposal, and `smooth` samples paths backwards" in str(flt.explain(y))
    found, exact = flt.smooth(KEY, y), gb.Filter(one_state()).smooth(KEY, y)
    # Ancestry alone would leave a handful of distinct particles at the early steps.
    assert np.median(found.diagnostics["smoothing_ess"][:50]) > 300
    assert_allclose(found.mean["x"], exact.mean["x"], atol=0.2)
    assert_allclose(found.std["x"][:50], exact.std["x"][:50], rtol=0.15)
    sharp = gb.Filter(walk, solver=gb.ParticleFilter(100)).run(KEY, y, r=1e-6)
    assert sharp.diagnostics["ess"].min() > 99


def test_a_linearised_proposal_keeps_both_modes():
    flt = gb.Filter(
        one_state(lambda x: dist.Normal(x + 0.5), lambda x: dist.Normal(x**2, 0.5)), solver=MANY
    )
    assert "linearised" in str(flt.explain([2.0]))
    mean, std, _ = grid_filter([2.0], lambda y, _: stats.norm.pdf(y, (GRID + 0.5) ** 2, 0.5))
    result = flt.run(KEY, [2.0])
    assert_allclose([result.mean["x"], result.std["x"]], [mean + 0.5, std], atol=0.04)


def test_jitter_keeps_a_static_state_alive():
    flt = gb.Filter(walk, solver=gb.ParticleFilter(300, jitter=0.3))
    assert_allclose(flt.run(KEY, series(4000), q=0.0).std["x"][-1], 4000**-0.5, rtol=0.3)
