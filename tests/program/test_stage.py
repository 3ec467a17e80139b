"""The step, as solvers are offered it."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.testing import assert_allclose

from gbfilter.data.arguments import convert_call
from gbfilter.program.reading import read
from gbfilter.runtime import fast_loops as loop
from tests.support import F, H, Q, R, one_state, plane, series, traced_shapes


def first_stage(program, y):
    return read(program, convert_call([y], {}), {}).first_stage()


def test_matrices_are_the_programs_own():
    stage = first_stage(plane, series(3, 2))
    dynamics, loading = np.split(stage.transition_map().matrix, 2, axis=1)
    assert_allclose(dynamics, F, rtol=1e-6)
    assert_allclose(loading @ loading.T, Q, rtol=1e-6)
    assert_allclose(stage.observation_map().matrix, H)
    assert_allclose(stage.observation_noise() @ stage.observation_noise().T, R, rtol=1e-6)


def test_a_large_diagonal_model_forms_no_matrix():
    size = 100_000
    program = one_state(
        lambda x: dist.Normal(jnp.roll(x, 1), 0.5).to_event(1), start=jnp.zeros(size)
    )

    def step(y, x):
        stage = first_stage(program, y)
        state = stage.transition(x, x)
        innovation = stage.innovation(
            stage.observation_mean(state), jnp.ones((size, 3)), stage.observation_noise()
        )
        return stage.log_prob(state), innovation.analyse(innovation.spread)

    assert max(map(np.prod, traced_shapes(step, np.zeros((2, size)), np.zeros(size)))) < 5 * size


def test_the_loop_equals_lax_scan():
    weights = series(2, 3, 4).astype("float32")

    def body(carry, row):
        carry = jnp.tanh(jnp.einsum("bij,bjk->bik", carry, jnp.cos(weights)) @ weights[0].T + row)
        return carry, {"sum": carry.sum(), "fixed": jnp.sin(weights[0, 0])}

    arguments = (body, jnp.ones((2, 5, 3)), jnp.arange(4.0), 4, True)
    ours, theirs = loop.scan(*arguments), jax.lax.scan(*arguments)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5), ours, theirs)
