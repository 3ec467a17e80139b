import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import sqrtm

import gbfilter as gb
from gbfilter.numerics.innovation import Innovation
from gbfilter.solvers.ensemble.gain import gain_of, square_root_update
from tests.support import KEY, one_state, plane, series, traced_shapes, walk

lorenz96, simulate = gb.models.lorenz96, gb.models.simulate
RING = gb.GaspariCohn(7.3, period=40)
WIDE = gb.GaspariCohn(1e6)


def rmse(result, truth):
    return np.sqrt(np.mean((result.mean["x"] - truth["x"]) ** 2, axis=1))[400:].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "divergence"),
    [
        (gb.EnKF(20_000), "robust"),
        (gb.ESRF(20_000, localization=WIDE), "dsm"),
        (gb.LETKF(20_000, localization=WIDE), gb.WoLF(per_entry=True)),
    ],
    ids=str,
)
def test_converges_to_kalman(solver, divergence):
    y = series(6, 2, gaps=[1, (3, 0)])
    y[4, 0] += 8
    exact, found = (
        gb.Filter(plane, solver=s, divergence=divergence).smooth(KEY, y) for s in (None, solver)
    )
    for field in ("mean", "std", "predicted_mean", "predicted_std"):
        for name, expected in getattr(exact, field).items():
            assert_allclose(getattr(found, field)[name], expected, atol=0.04)
    each = stats.norm.logpdf(y, exact.predicted_mean["y"], exact.predicted_std["y"])
    expected = np.nansum(each) if solver.local else exact.log_likelihood
    assert_allclose(found.log_likelihood, expected, rtol=0.02)


@jax.jit
def update(anomalies, *parts):
    innovation = Innovation.of(*parts)
    return square_root_update(gain_of(innovation), anomalies, innovation.residual)


@pytest.mark.parametrize("noise_shape", [(3,), (9,), (9, 9)])
@given(st.integers(0, 2**31))
def test_the_square_root_update_is_the_symmetric_transform(noise_shape, seed):
    rng, p = np.random.default_rng(seed), noise_shape[0]
    anomalies, spread = (
        x - x.mean(1, keepdims=True) for x in (rng.normal(size=(n, 5)) for n in (7, p))
    )
    y, noise, seen = rng.normal(size=p), rng.uniform(0.5, 2, noise_shape), rng.random(p) < 0.8
    with jax.enable_x64(True):
        found = update(anomalies, y, seen, np.zeros(p), spread, noise)
    R = np.diag(noise**2) if noise.ndim == 1 else noise @ noise.T
    weights = spread[seen].T @ np.linalg.inv((spread @ spread.T + R)[seen][:, seen])
    transform = sqrtm(np.eye(5) - weights @ spread[seen])
    assert_allclose(found, anomalies @ ((weights @ y[seen])[:, None] + 2 * transform), atol=1e-7)


@pytest.fixture(scope="module")
def clean():
    """Long, since rounding sends each machine along its own chaotic path."""
    return simulate(lorenz96, KEY, 4000)


@pytest.mark.parametrize(
    ("solver", "published"),
    [(gb.ESRF(24, 1.02), 0.18), (gb.EnKF(40, 1.06), 0.22), (gb.ESRF(10, 1.04, RING), 0.21)],
    ids=str,
)
@pytest.mark.slow
def test_lorenz96_scores_are_dappers(clean, solver, published):
    assert_allclose(
        rmse(gb.Filter(lorenz96, solver=solver).run(KEY, clean["y"]), clean), published, rtol=0.1
    )


@pytest.mark.slow
def test_robust_letkf_ignores_bad_sensors_and_smooths(clean):
    flt = gb.Filter(lorenz96, solver=gb.LETKF(10, 1.04, RING), divergence="robust")
    dirty = simulate(lorenz96, KEY, 4000, outliers=0.05, per_entry=True)
    base, result = rmse(flt.run(KEY, clean["y"]), clean), flt.run(KEY, dirty["y"])
    assert_allclose(base, 0.21, rtol=0.1)
    assert rmse(result, clean) < 1.25 * base
    gross = np.abs(dirty["y"] - clean["x"]) > 6
    assert result.diagnostics["entry_weight"][gross].max() < 0.5
    assert result.diagnostics["entry_weight"][~dirty["outlier"]].mean() > 0.99
    assert rmse(flt.smooth(KEY, clean["y"]), clean) < 0.8 * base


@pytest.mark.parametrize("per_entry", [None, False])
def test_letkf_analyses_and_weights_are_local(per_entry):
    solver = gb.LETKF(5, localization=gb.GaspariCohn(2, period=10))
    flt = gb.Filter(lorenz96, solver=solver, divergence=gb.DSM(2, 0.99, per_entry))
    y = series(1, 10)
    before = flt.run(KEY, y, size=10, start_scale=1.0).mean["x"]
    y[0, 0] += 20
    moved = flt.run(KEY, y, size=10, start_scale=1.0).mean["x"] != before
    assert np.flatnonzero(moved).tolist() == [0, 1, 2, 3, 7, 8, 9]


@pytest.mark.parametrize(
    "solver", [gb.ESRF(8), gb.LETKF(8, localization=gb.GaspariCohn(2))], ids=str
)
def test_nothing_is_square_in_the_state_or_the_sensors(solver):
    flt = gb.Filter(lorenz96, solver=solver, divergence="robust")
    shapes = traced_shapes(lambda y: flt.smooth(KEY, y, size=3000), np.zeros((2, 3000)))
    assert max(map(np.prod, shapes)) < 100 * 3000


def test_a_non_gaussian_transition_and_a_noiseless_sensor():
    model = one_state(dist.Laplace, lambda x: dist.Normal(x, 0.0))
    result = gb.Filter(model, solver=gb.ESRF(5000)).run(KEY, [1.0, None, 3.0])
    assert_allclose(result.mean["x"], [1, 1, 3], atol=0.1)
    assert_allclose(result.std["x"], [0, 2**0.5, 0], atol=0.1)


@pytest.mark.slow
def test_the_gradient_matches_differences():
    flt = gb.Filter(walk, solver=gb.ESRF(3))
    y = series(3, 5, gaps=[(1, 2)])
    with jax.enable_x64(True):
        evidence = jax.jit(jax.value_and_grad(lambda r: flt.log_likelihood(KEY, y, r=r)))
        assert_allclose(
            evidence(1.0)[1], (evidence(1.0001)[0] - evidence(0.9999)[0]) / 2e-4, rtol=1e-5
        )


@pytest.mark.parametrize(
    ("localization", "message"),
    [
        (gb.GaspariCohn(2), "observes 20 entries.*observation_positions"),
        (gb.GaspariCohn(2, np.arange(7), np.arange(20)), "has 7 positions"),
        (gb.GaspariCohn(2, np.zeros((40, 2)), np.arange(20)), "coordinates"),
    ],
)
def test_positions_that_do_not_fit_are_refused(localization, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(lorenz96, solver=gb.LETKF(localization=localization)).explain(
            jnp.ones((2, 20)), stride=2
        )


def test_a_discrete_state_is_refused():
    with pytest.raises(gb.ModelError, match="'x' is discrete"):
        gb.Filter(one_state(lambda x: dist.Poisson(x + 1.0)), solver=gb.EnKF()).explain([1.0])


@pytest.mark.parametrize("kind", [gb.ESRF, gb.LETKF])
@pytest.mark.slow
def test_a_localized_filter_learns_a_global_coefficient_and_scores_sanely(kind):
    def model(y):
        push = numpyro.sample("push", dist.Normal(0.0, 2.0))
        one_state(
            lambda x: dist.Normal(0.5 * x + push), lambda x: dist.Normal(x, 0.3), jnp.zeros(40)
        )(y)

    y = 1 + series(30, 40)
    result = gb.Filter(model, solver=kind(100, localization=gb.GaspariCohn(1))).run(KEY, y)
    assert abs(result.mean["push"] - 0.5) < 3 * result.std["push"] < 1
    assert -1.8 < result.log_likelihood / y.size < -1.4
