import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gbfilter as gb
from gbfilter.solvers.transport.maps import condition
from tests.grid import GRID, grid_filter
from tests.support import KEY, one_state, plane, series, walk


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "divergence"),
    [
        (gb.SMF(10_000, num_rbfs=2), "kl"),
        (gb.PSMF(10_000, 0.8), "robust"),
        (gb.SIRESRF(10_000, 0.8), "wolf"),
        (gb.GMMEnKF(10_000, 0.8), "kl"),
    ],
    ids=str,
)
def test_converges_to_kalman(solver, divergence):
    y = series(6, 2, gaps=[0, (3, 0)])
    y[4] += 2
    exact, found = (
        gb.Filter(plane, solver=s, divergence=divergence).run(KEY, y) for s in (None, solver)
    )
    assert_allclose(found.mean["x"], exact.mean["x"], atol=0.05)
    assert_allclose(found.cov("x"), exact.cov("x"), atol=0.06)
    if "split" in found.diagnostics:
        assert 0 < found.diagnostics["split"][4] < 1
        assert_allclose(found.diagnostics["ess"][4], 8000, rtol=1e-3)


@pytest.mark.slow
def test_more_bumps_follow_a_curved_prior_better():
    x, noise = series(2, 40_000)
    exact = 1.2**2 + 0.2  # x given the reading is N(1.2, 0.2)
    moved = jax.jit(condition, static_argnums=4)
    errors = [
        abs(moved(x[:, None] ** 2, x, x + noise / 2, 1.5, n).mean() - exact) for n in (0, 2, 4)
    ]
    assert errors[0] > 0.5 > errors[1] > 0.03 > errors[2]


def test_psmf_takes_a_gaussian_mixture_observation():
    def observe(x):
        return dist.MixtureSameFamily(
            dist.Categorical(jnp.array([0.8, 0.2])), dist.Normal(x, jnp.array([1.0, 3.0]))
        )

    y = [1.0, None, 5.0, 2.0]
    result = gb.Filter(one_state(observe=observe), solver=gb.PSMF(10_000)).run(KEY, y)
    mean, std, evidence = grid_filter(
        y, lambda y, _: 0.8 * stats.norm.pdf(y, GRID) + 0.2 * stats.norm.pdf(y, GRID, 3)
    )
    assert_allclose(
        [*result.mean["x"], *result.std["x"], result.log_likelihood],
        [*mean, *std, evidence],
        atol=0.1,
    )


@pytest.mark.slow
def test_psmf_beats_the_enkf_on_the_growth_model():
    truth = gb.models.simulate(gb.models.growth, KEY, 2000)
    errors = [
        np.std(gb.Filter(gb.models.growth, solver=s).run(KEY, truth["y"]).mean["x"] - truth["x"])
        for s in (gb.PSMF(300), gb.EnKF(300))
    ]
    assert errors[0] < 0.92 * errors[1]


@pytest.mark.parametrize("solver", [gb.PSMF(50, num_rbfs=1), gb.GMMEnKF(50), gb.IEWPF()], ids=str)
@pytest.mark.slow
def test_leading_gaps_and_an_inexplicable_observation_give_no_nan(solver):
    result = gb.Filter(walk, solver=solver).run(KEY, [None, None, 1e12, 0.0, 1.0])
    assert np.isfinite([result.mean["x"], result.std["x"]]).all()


@pytest.mark.slow
def test_bumps_do_no_harm_under_a_vague_forecast():
    result = gb.Filter(walk, solver=gb.SMF(2000, num_rbfs=2)).run(KEY, [3.0], first=1e3)
    assert_allclose([result.mean["x"], result.std["x"]], [[3], [1]], atol=0.15)


def two_parts(component):
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.8, 0.2])), component)


@pytest.mark.parametrize(
    ("observe", "solver", "message"),
    [
        (lambda x: two_parts(dist.Normal(x * jnp.ones((2, 2))).to_event(1)), gb.SMF(), "dependent"),
        (
            lambda x: two_parts(dist.Normal(0.0, jnp.exp(x) * jnp.ones(2))),
            gb.PSMF(),
            "their spread",
        ),
        (dist.Normal, gb.SMF(10, num_rbfs=4), "at least 30 particles"),
    ],
)
def test_what_a_map_cannot_learn_is_refused(observe, solver, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(one_state(observe=observe), solver=solver).explain(np.ones((1, 2)))


def test_a_hybrid_warns_of_collapse():
    with pytest.warns(gb.FilterWarning, match="Raise `ess_fraction`"):
        gb.Filter(walk, solver=gb.SIRESRF(100, 0.0)).run(KEY, [30.0])
