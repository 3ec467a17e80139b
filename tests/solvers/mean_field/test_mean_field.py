import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro import deterministic, sample
from numpyro.contrib.control_flow import scan
from scipy import optimize, stats

import gbfilter as gb
from gbfilter.data.arguments import convert_call
from gbfilter.engine.running.many_series import Batch
from gbfilter.graph.sparsity import colouring
from gbfilter.solvers.mean_field.projections import Correlation, l2_objective, minimize_l2
from tests.support import KEY, one_state, series, traced_shapes, walk


def regression(x, y, prior=1.0):
    theta = sample("theta", dist.Normal(jnp.zeros(x.shape[-1]), prior))

    def step(_, row):
        sample("y", dist.Normal(row[0] @ theta, 0.1**0.5), obs=row[1])
        return None, None

    scan(step, None, (x, y))


@pytest.mark.parametrize("projection", ["kl", "reverse_kl", "l2"])
def test_one_hot_regressors_give_the_exact_posterior_under_any_prior(projection):
    x, y = np.eye(3)[[0, 1, 1, 2, 0, 1]] * series(6, 1), series(6, gaps=[4], seed=1)
    for prior in (1.0, 1e8):
        result = gb.Filter(regression, solver=gb.MeanField(projection)).run(KEY, x, y, prior)
        seen = x[~np.isnan(y)]
        variance = 1 / (prior**-2 + 10 * np.sum(seen**2, axis=0))
        assert_allclose(result.std["theta"] ** 2, variance, rtol=1e-8)
        assert_allclose(result.mean["theta"], 10 * variance * (y[~np.isnan(y)] @ seen), rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [{"divergence": "robust"}, {"noise": gb.SwitchingOutliers()}],
    ids=["divergence", "noise"],
)
def test_one_dimension_equals_kalman(options):
    y = np.array([[1.0, np.nan], [20.0, 2.0], [np.nan, np.nan], [3.0, 2.0]])
    exact, found = (
        gb.Filter(walk, solver=s, **options).run(KEY, y) for s in (None, gb.MeanField("l2"))
    )
    for field in ("mean", "std", "predicted_mean", "predicted_std"):
        for name, expected in getattr(exact, field).items():
            assert_allclose(getattr(found, field)[name], expected, rtol=1e-7, atol=1e-9)


def dense_l2(log_variances, cov):
    M = cov / np.exp(log_variances)[:, None]
    kl = np.trace(M) - np.linalg.slogdet(M)[1] - len(M)
    return len(M) / 2 - np.trace(M) + np.trace(M @ M) / 2 + kl**2 / 4


def test_the_l2_objective_is_its_defining_integral():
    root, ratios = series(7, 2), np.linspace(0.5, 1.2, 7)
    cov = np.linalg.inv(np.eye(7) + root @ root.T)
    p, q = (
        stats.multivariate_normal(cov=cov),
        stats.multivariate_normal(cov=np.diag(np.diag(cov) / ratios)),
    )
    draws = p.rvs(400_000, random_state=0)
    found = jax.jit(lambda: l2_objective(Correlation.from_precision(root), jnp.array(ratios)))()
    assert_allclose(found, np.mean((p.logpdf(draws) - q.logpdf(draws)) ** 2), rtol=0.01)


minimized = jax.jit(lambda root: minimize_l2(Correlation.from_precision(root)))


@given(st.integers(0, 2**31))
def test_the_l2_minimiser_is_a_dense_optimisers(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(7, 2)) * 10 ** rng.uniform(-1, 2, (7, 1))
    cov = np.linalg.inv(np.eye(7) + root @ root.T)
    best = optimize.minimize(dense_l2, np.log(np.diag(cov)), (cov,), jac="3-point", tol=1e-9).x
    with jax.enable_x64(True):
        ratios, converged, _ = jax.device_get(minimized(root))
    assert converged
    assert_allclose(np.diag(cov) / ratios, np.exp(best), rtol=1e-4)


def test_reverse_kl_keeps_the_conditional_variances():
    x = series(1, 2, 5)
    result = gb.Filter(regression, solver=gb.MeanField("reverse_kl")).run(KEY, x, series(1, 2))
    assert_allclose(result.std["theta"] ** -2, 1 + 10 * np.sum(x[0] ** 2, axis=0))


@pytest.mark.slow
def test_the_correction_trades_accuracy_for_honesty():
    rng = np.random.default_rng(0)
    theta, x = rng.normal(size=64), rng.normal(rng.normal(size=64), 0.5**0.5, (1000, 64))
    y = x @ theta + 0.1**0.5 * rng.normal(size=1000)
    plain = gb.Filter(regression, solver=gb.MeanField()).run(KEY, x, y)
    corrected = gb.Filter(regression, solver=gb.MeanField("l2", True)).run(KEY, x, y)
    worst = [np.max(np.abs(r.mean["theta"] - theta) / r.std["theta"]) for r in (plain, corrected)]
    assert worst[1] < 3 < 20 < worst[0]
    assert np.mean((corrected.mean["theta"] - theta) ** 2) < 0.3


NEIGHBOURS = np.random.default_rng(0).integers(60, size=(60, 2))
DYNAMICS = {
    "diagonal": (lambda x: jnp.tanh(x) * jnp.arange(60), 1),
    "ring": (lambda x: jnp.roll(x, 1) * x - jax.nn.relu(jnp.roll(x, -1)), 5),
    "convolution": (lambda x: jnp.convolve(x, jnp.array([1.0, 2, 3]), "same"), 5),
    "graph": (lambda x: x[NEIGHBOURS].sum(1), 10),
    "scatter": (lambda x: x.at[NEIGHBOURS[:, 0]].add(x), 10),
    "loop": (lambda x: jax.lax.fori_loop(0, 3, lambda _, z: z + jnp.roll(z, 1), x), 7),
    "dense": (lambda x: x - x.mean(), 60),
}


@pytest.mark.parametrize("name", DYNAMICS)
def test_colours_never_share_a_row_and_are_few(name):
    fn, most = DYNAMICS[name]
    colours = colouring(lambda x, _: fn(x), 60, ())
    used = np.asarray(jax.jit(jax.jacfwd(fn))(jnp.linspace(0.1, 1, 60))) != 0
    assert (used @ np.eye(60)[colours]).max() == 1
    assert colours.max() < most


def test_one_step_of_coupled_dynamics_has_exact_marginals():
    def model(y):
        def step(x, y_t):
            x = sample("x", dist.Normal(0.5 * x + 0.4 * jnp.roll(x, 1), 0.3))
            sample("y", dist.Normal(x[::20], 0.5), obs=y_t)
            return x, None

        scan(step, sample("x0", dist.Normal(jnp.zeros(40), 2.0)), y)

    F, H, y = 0.5 * np.eye(40) + 0.4 * np.roll(np.eye(40), 1, 0), np.eye(40)[::20], series(1, 2)
    cov = np.linalg.inv(np.linalg.inv(4 * F @ F.T + 0.09 * np.eye(40)) + 4 * H.T @ H)
    result = gb.Filter(model, solver=gb.MeanField()).run(KEY, y)
    assert_allclose(result.mean["x"], 4 * y @ H @ cov, atol=1e-12)
    assert_allclose(result.std["x"][0] ** 2, np.diag(cov))


def test_a_huge_state_dispatches_here_and_stays_linear():
    def model(y):
        def step(x, y_t):
            x = sample("x", dist.Normal(x + 0.1 * jnp.roll(x, 1), 1.0))
            deterministic("rate", jnp.exp(x))
            sample("y", dist.Normal(x.sum(), 1.0), obs=y_t)
            return x, None

        scan(step, jnp.zeros(20_000), y)

    flt = gb.Filter(model)
    plan = flt.explain(np.ones(3))
    assert (plan.solver, plan.exact) == (gb.MeanField("l2", h_infinity=True), False)
    assert "approximate" in str(plan)
    assert max(map(np.prod, traced_shapes(flt.run, KEY, np.ones(3)))) < 20 * 20_000
    with pytest.raises(gb.ModelError, match="does not smooth"):
        flt.smooth(KEY, np.ones(3))


@pytest.mark.slow
def test_a_small_network_is_learned_online():
    start = series(3, 8, seed=1)

    def network(x, y):
        w = sample("w", dist.Normal(start, 0.5))

        def step(_, row):
            sample("y", dist.Normal(w[2] @ jnp.tanh(w[0] * row[0] + w[1]), 0.1), obs=row[1])
            return None, None

        scan(step, None, (x, y))

    x = series(2000)
    result = gb.Filter(network, solver=gb.MeanField("l2", True)).run(KEY, x, np.sin(2 * x))
    assert np.median(np.abs(result.predicted_mean["y"] - np.sin(2 * x))[-200:]) < 0.1


def test_l2_names_this_solver():
    assert gb.Filter(one_state(), divergence="l2").explain([1.0]).solver == gb.MeanField("l2")
    with pytest.raises(ValueError, match="Leave one out"):
        gb.Filter(walk, divergence="l2", solver=gb.Kalman())


def test_the_correction_is_bounded_for_a_coefficient_that_no_row_sees():
    x = series(300, 20) * (np.arange(20) > 0)
    result = gb.Filter(regression, solver=gb.MeanField("l2", True)).run(KEY, x, x.sum(1))
    assert result.std["theta"].max() <= 10 + 1e-9


def mixed(y, partner):
    def step(x, y_t):
        x = sample("x", dist.Normal(x / 2 - x[partner.astype(int)], 1.0))
        sample("y", dist.Normal(x[0], 1.0), obs=y_t)
        return x, None

    scan(step, sample("x0", dist.Normal(jnp.zeros(len(partner)), 1.0)), y)


def variances_of_mixed(partners):
    variance = np.ones(len(partners[0]))
    for partner in partners:
        move = np.eye(len(partner)) / 2 - np.eye(len(partner))[partner.astype(int)]
        cov = move @ np.diag(variance) @ move.T + np.eye(len(partner))
        variance = np.diag(cov - np.outer(cov[0], cov[0]) / (cov[0, 0] + 1))
    return variance


OWN, MIRROR = np.arange(16.0), np.arange(16.0)[::-1]


@pytest.mark.slow
def test_each_series_has_its_own_coupling():
    flt = gb.Filter(mixed, solver=gb.MeanField())
    result = flt.run_many(KEY, np.zeros((2, 1)), np.stack([OWN, MIRROR]))
    expected = [variances_of_mixed([partner]) for partner in (OWN, MIRROR)]
    assert_allclose(result.std["x"][:, 0] ** 2, expected)


@pytest.mark.slow
def test_each_piece_has_its_own_coupling_even_in_one_array():
    flt, partner = gb.Filter(mixed, solver=gb.MeanField()), OWN.copy()
    state = flt.resume(flt.run(KEY, np.zeros(2), partner).state, np.zeros(2), partner).state
    (piece,) = state._compiled_calls.values()
    state = flt.resume(state, np.ones(2), partner).state
    assert all(x is piece for x in state._compiled_calls.values())
    partner[:] = MIRROR
    result = flt.resume(state, np.zeros(2), partner)
    assert_allclose(result.std["x"][-1] ** 2, variances_of_mixed([OWN] * 6 + [MIRROR] * 2))


def test_series_with_one_coupling_keep_their_few_colours():
    arguments = convert_call((series(2, 3), np.stack([MIRROR, MIRROR])), {})
    batch = Batch.of(gb.Filter(mixed, solver=gb.MeanField())._setup, KEY, arguments)
    assert batch.job.solver._sparsity.step.count == 3
