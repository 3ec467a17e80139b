import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import lambertw

import gbfilter as gb
from gbfilter.solvers.particle.equal_weights import branches
from tests.support import KEY, one_state, series, traced_shapes, walk

solve = jax.jit(branches, static_argnums=2)


@given(st.floats(0.3, 3), st.floats(0, 300))
@example(1.0, 0.0)
@example(1.0, 1e9)
def test_both_branches_equalise_the_weights(ratio, offset):
    with jax.enable_x64(True):
        found = (
            np.array(solve(np.full(2, 100 * ratio), np.array([0, 100 * offset]), 100))[:, 0] ** 2
        )
    assert_allclose(ratio * (found[1] - 1) - np.log(found[1]), offset, atol=1e-9)
    if 0.01 < offset < 500:
        expected = [-lambertw(-ratio * np.exp(-ratio - offset), k).real / ratio for k in (0, -1)]
        assert_allclose(found, expected, rtol=1e-9)
    assert found[0] <= found[1]


@pytest.mark.parametrize("method", ["bias", "branch"])
@pytest.mark.slow
def test_the_tuning_free_forms_find_the_riccati_variance(method):
    model = one_state(lambda x: dist.Normal(x, 0.2), lambda x: dist.Normal(x, 0.1), jnp.zeros(500))
    truth = 0.2 * series(60, 500).cumsum(0)
    result = gb.Filter(model, solver=gb.IEWPF(20, method)).run(
        KEY, truth + 0.1 * series(60, 500, seed=1)
    )
    riccati = 0.02 * (2**0.5 - 1)
    assert_allclose(np.mean(result.std["x"][10:] ** 2), riccati, rtol=0.1)
    assert_allclose(np.mean((result.mean["x"] - truth)[10:] ** 2), riccati, rtol=0.15)


@pytest.mark.slow
def test_nudging_follows_a_jump_in_the_parameters_sooner():
    model, theta = gb.models.forced_lorenz96, np.repeat([1.0, 1.3], [40, 260])[:, None] * np.ones(3)
    y = gb.models.simulate(model, KEY, 300, size=200, theta=theta)["y"]
    y[np.arange(300) % 4 < 3] = np.nan
    errors = [
        np.abs(
            gb.Filter(model, solver=s, keep="theta").run(KEY, y, size=200).mean["theta"] - theta
        )[-100:].mean()
        for s in (gb.IEWPF(20, "two_stage", nudge="theta", step_size=step) for step in (0.003, 0))
    ]
    assert errors[0] < 0.5 * errors[1]


def test_no_step_forms_a_matrix():
    flt = gb.Filter(gb.models.forced_lorenz96, solver=gb.IEWPF(nudge="theta"))
    assert (
        max(map(np.prod, traced_shapes(lambda y: flt.run(KEY, y, size=3000), np.zeros((2, 3000)))))
        < 200 * 3000
    )


@pytest.mark.parametrize(
    ("model", "solver", "message"),
    [
        (walk, gb.IEWPF(nudge="xx"), "Did you mean 'x'"),
        (gb.models.henon, gb.IEWPF(), "process noise"),
    ],
)
def test_what_it_cannot_do_is_refused(model, solver, message):
    with pytest.raises(gb.ModelError, match=message):
        gb.Filter(model, solver=solver).explain(np.ones((1, 2)))


def test_too_little_process_noise_is_announced():
    model = gb.models.local_level
    with pytest.warns(gb.FilterWarning, match="far wider"):
        gb.Filter(model, solver=gb.IEWPF()).run(KEY, series(30), drift=0.01)
