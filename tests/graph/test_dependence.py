"""What is and is not proven affine."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import gbfilter as gb
from tests.support import F, one_state, series

AFFINE = {
    "matrix": lambda x: F @ x / 3 - 1,
    "roll": lambda x: jnp.roll(x, 1).at[0].add(x.sum()),
    "gather": lambda x: x[jnp.array([1, 1])],
    "known where": lambda x: jnp.where(jnp.arange(2) > 0, x, 2 * x),
    "stack": lambda x: jnp.stack([*x][::-1]) + jnp.cumsum(x) + x.mean(),
    "solve": lambda x: jnp.linalg.solve(F, x),
    "convolve": lambda x: jnp.convolve(x, jnp.ones(2), "same"),
    "fft": lambda x: jnp.fft.ifft(2 * jnp.fft.fft(x)).real,
    "scan": lambda x: lax.scan(lambda c, t: (c * jnp.sin(t), None), x, jnp.arange(3.0))[0],
    "while": lambda x: lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[
        1
    ],
    "checkpoint": jax.checkpoint(lambda x: -(x**1)),
}
NONLINEAR = {
    "clip": lambda x: jnp.clip(x, -1e9, 1e9),
    "where": lambda x: jnp.where(x > -1e9, x, 0.0),
    "abs": jnp.abs,
    "relu": jax.nn.relu,
    "max": lambda x: x - x.max(),
    "sort": jnp.sort,
    "product": lambda x: x * x[0],
    "division": lambda x: 1 / x,
    "rounding": lambda x: x.astype(int).astype(float),
    "index": lambda x: x - x[jnp.argmax(x)],
    "matrix solve": lambda x: jnp.linalg.solve(F + x, jnp.ones(2)),
    "stop_gradient": lax.stop_gradient,  # affine in value, but its Jacobian would be wrong
    "cond": lambda x: lax.cond(x[0] > 0, lambda: x, lambda: -x),
    "one branch": lambda x: lax.cond(jnp.ones(()) > 0, lambda: x, lambda: x**2),
    "second round": lambda x: lax.fori_loop(0, 2, lambda _, c: c * x, jnp.ones(2)),
    "while": lambda x: lax.while_loop(lambda c: c[0] > 1, lambda c: c / 2, x),
}


def plan_for(fn):
    model = one_state(lambda x: dist.Normal(fn(x), 1.0), start=jnp.ones(2))
    return gb.Filter(model).explain(series(3, 2))


@pytest.mark.parametrize("name", AFFINE)
def test_affine_steps_are_exact(name):
    assert plan_for(AFFINE[name]).exact


@pytest.mark.parametrize("name", NONLINEAR)
def test_nonlinear_steps_are_never_called_linear(name):
    plan = plan_for(NONLINEAR[name])
    assert not plan.exact
    assert "the mean of 'x' is nonlinear" in str(plan)


@pytest.mark.parametrize("name", ["clip", "where", "abs", "relu"])
def test_the_plan_names_the_function(name):
    assert name in str(plan_for(NONLINEAR[name]))


@given(
    st.lists(st.sampled_from(sorted(AFFINE)), max_size=3),
    st.none() | st.sampled_from(sorted(NONLINEAR)),
    st.integers(0, 3),
)
def test_a_composition_is_affine_only_if_every_part_is(names, bend, position):
    parts = [AFFINE[name] for name in names]
    if bend:
        parts.insert(position, NONLINEAR[bend])

    def composed(x):
        for part in parts:
            x = part(x)
        return x

    assert plan_for(composed).exact == (bend is None)


def test_any_function_of_known_values_is_allowed():
    def model(y):
        one_state(lambda x: dist.Normal(jnp.clip(jnp.abs(y[0]), 0, 1) * x, jnp.exp(y[1])))(y)

    assert gb.Filter(model).explain(np.ones(3)).exact
