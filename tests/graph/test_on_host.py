import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from gbfilter.graph.flat import trace
from gbfilter.graph.on_host import RULES, can_evaluate, evaluate_on_host

X = np.array([[0.5, -2.0, np.nan], [0.0, np.inf, 30.0]])


def everything(x):
    y, counts = x[::-1], lax.broadcasted_iota(int, x.shape, 1)
    unary = [jnp.negative, jnp.abs, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, lax.logistic, jnp.sqrt]
    unary += [jnp.square, jnp.sin, jnp.cos, jnp.tanh, jnp.isfinite, jnp.copy, lax.stop_gradient]
    unary += [lax.erf, lax.erf_inv, lax.rsqrt, lax.sign, lax.tan, lax.atan, lax.atanh]
    binary = [lax.pow, lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min]
    binary += [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
    return [
        *(fn(x) for fn in unary),
        *(fn(x, y) for fn in binary),
        *((x > 0) & (y > 0), (x > 0) | ~(y > 0), jnp.all(x > -1, 0), jnp.any(x > 1, 1)),
        *(x**-2, x.T, x.sum(0), x[:, ::2], x[0], counts * 2, counts + x, jnp.where(x > 0, x, 1.0)),
        *(lax.reshape(x, (6,), (1, 0)), jnp.concatenate([x, y], 1), jnp.stack([x, y], 1)),
        lax.broadcast_in_dim(x, (2, 4, 3), (0, 2)),
        *(jnp.pad(x, (1, 2)), lax.cumsum(x, 1), lax.cumsum(x, 1, reverse=True), *jnp.unstack(x)),
        *(x.max(0), x.min(1), x.at[jnp.array([1, 5, 0])].get(mode="clip")),
        lax.shift_right_logical(lax.bitcast_convert_type(x, jnp.int64), 12),
        *jnp.linalg.qr(x[:, :1] + jnp.eye(2)),
    ]


def test_each_rule_agrees_with_jax():
    with jax.enable_x64(True):
        graph, constants, _ = trace(everything, X)
        expected = jax.jit(everything)(X)
    assert set(RULES) - {op.name for op in graph.ops} <= {"stack", "unstack"}  # from JAX 0.11 on
    assert can_evaluate(graph, graph.outputs)
    found = evaluate_on_host(
        graph, dict(zip(graph.inputs, [X, *constants], strict=True)), graph.outputs
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, np.asarray(theirs), rtol=1e-14, strict=True)


@pytest.mark.parametrize("fn", [lambda x: x.astype(int), lambda x: lax.div(jnp.arange(3), -2)])
def test_where_numpy_differs_there_is_no_rule(fn):
    graph = trace(fn, X)[0]
    assert not can_evaluate(graph, graph.outputs)
