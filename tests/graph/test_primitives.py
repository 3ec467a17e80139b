"""Each primitive that a proof knows, checked against its own values and JAX's dense Jacobian."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.sparse.linalg import cg
from numpy.testing import assert_allclose

import gbfilter as gb
from gbfilter.graph.dependence import propagate
from gbfilter.graph.flat import trace
from gbfilter.graph.primitives import CUMULATIVE, PARAMETERS, SMOOTH_POINTWISE
from gbfilter.graph.rowwise import rowwise
from gbfilter.graph.sparsity import colouring

SHAPE = (4, 3, 2)
X, Y, W = np.random.default_rng(0).uniform(0.1, 0.9, (3, *SHAPE))
A = np.eye(3) + 0.1 * W[:3, :, 0]
TWICE, PAST, PICKS = np.array([2, 0, 2]), np.array([1, 7, 0]), (2 * W).astype(int)


@jax.custom_jvp
def coupled_by_its_rule(x):
    return x


coupled_by_its_rule.defjvp(lambda x, t: (x[0], t[0] + jnp.roll(t[0], 1, 0)))


def solved_by(solve, transpose=None):
    return lambda x: lax.custom_linear_solve(lambda z: z, x, solve, transpose or solve)


def convolved(x, kernel):
    return lax.conv_general_dilated(x, kernel, (1,), [(1, 1)], lhs_dilation=(2,))


def each(*names):
    return lambda x: [getattr(lax, name)(x) for name in names]


# Each function gives one array, or a list of them.
AFFINE = {
    "arithmetic": lambda x: [-x + W[:1] - 2 * x[:, :1], x / W, lax.integer_pow(x, 1)],
    "cotangents": jax.grad(lambda x: jnp.sum(W * x) + jnp.sum(x * x)),
    "copies": lambda x: [jnp.copy(x), jax.device_put(x), *jax.device_put([x, x[0, 0]])],
    "single precision": lambda x: x.astype(jnp.float32),
    "sums": lambda x: [x.sum(1), x.sum((0, 2)), lax.cumsum(x, 1), lax.cumsum(x, 0, reverse=True)],
    "window": lambda x: lax.reduce_window(x, 0.0, lax.add, (2, 1, 1), (1, 2, 1), "SAME"),
    "fft": lambda x: [jnp.fft.irfft(jnp.fft.rfft(x, axis=0), axis=0), jnp.fft.fft(x).imag],
    "complex": lambda x: (lax.complex(x, 2 * x).conj() * 1j).real,
    "broadcast": lambda x: lax.broadcast_in_dim(x[:, :1], (4, 2, 3, 2), (0, 2, 3)),
    "reshape": lambda x: [x.reshape(s) for s in [(4, 6), (3, 4, 2), (2, 2, 3, 2), (2, 3, 4)]],
    "reordered reshape": lambda x: lax.reshape(x, SHAPE, (1, 0, 2)),
    "axes": lambda x: [x[:, :1].squeeze(1), x.transpose(2, 0, 1), lax.rev(x, (1,))],
    "pad": lambda x: [
        lax.pad(x, 3.0, [(0, 0, 0), (1, -1, 0), (0, 0, 1)]),
        lax.pad(W, x[0, 0, 0], [(1, 0, 0), (0, 0, 0), (0, 0, 0)]),
    ],
    "tile": lambda x: [jnp.tile(x, (2, 1)), jnp.tile(x, (2, 1, 1, 2))],
    "join": lambda x: [jnp.concatenate([x, W], -2), jnp.stack([x, W], 1), jnp.stack([W, x], -1)],
    "split": lambda x: [*jnp.split(x, [1], -2), *jnp.unstack(x, axis=1), *jnp.unstack(x, axis=-1)],
    "slice": lambda x: [lax.slice(x, (0, 1, 0), SHAPE, (2, 1, 1)), x[::-1, :2]],
    "dynamic slice": lambda x: lax.dynamic_slice(x, (1, 5, 0), (4, 2, 2)),
    "dynamic update": lambda x: lax.dynamic_update_slice(x, 2 * x[:2], (3, 0, 0)),
    "gather": lambda x: [x[TWICE], x[:, TWICE], jnp.take_along_axis(x, PICKS, 1)],
    "gather past the end": lambda x: [
        x.at[PAST].get(mode="fill", fill_value=1e3),
        x.at[:, PAST].get(mode="clip"),
    ],
    "scatter": lambda x: [x.at[TWICE].set(2 * x[:3]), x.at[PAST].set(x[1:], mode="drop")],
    "scatter sums": lambda x: [x.at[TWICE].add(x[1:]), x.at[PAST].subtract(x[1:], mode="clip")],
    "scatter products": lambda x: [x.at[TWICE].mul(W[:3]), jnp.asarray(W).at[1].mul(x[0])],
    "select": lambda x: [lax.select_n(PICKS, x, x[::-1]), lax.select(True, x, W)],
    "matrix products": lambda x: [A @ x, jnp.einsum("ijk,ljk->kil", x, W)],
    "convolution": lambda x: [convolved(x, W[:2]), convolved(W[:1], x)],
    "triangular solve": lambda x: lax.linalg.triangular_solve(
        np.stack([A, A.T, 2 * A, A]), x, left_side=True
    ),
    "solve": lambda x: [
        jnp.linalg.solve(A, x),
        jax.scipy.linalg.solve(A @ A.T, x[0], assume_a="pos"),
    ],
    "cond": lambda x: lax.cond(W[0, 0, 0] > 0, lambda: x[::-1], lambda: 2 * x),
    "diagonal": jnp.diagonal,
    "scan": lambda x: list(lax.scan(lambda c, row: (c / 2 + row, c), x[0], x)),
    "fixed loop": lambda x: lax.fori_loop(0, 2, lambda _, c: c + jnp.roll(c, 1), x),
    "while": lambda x: lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, -c[1]), (0, x))[1],
    "checkpoint": jax.checkpoint(lambda x: 2 * x),
}
_BINARY = {"mul", "div", "pow", "atan2", "integer_pow"}
GENERAL = {
    "smooth": each(*sorted(SMOOTH_POINTWISE - _BINARY)),
    "special": each("atanh", "digamma", "bessel_i0e", "bessel_i1e"),
    "rough": each("abs", "sign", "floor", "ceil", "round", "stop_gradient"),
    "binary": lambda x: [f(x, x[:1]) for f in (lax.mul, lax.div, lax.pow, lax.atan2, lax.rem)],
    "bounds": lambda x: [lax.max(x, W), lax.min(x, 0.5), lax.clamp(0.3, x, W), lax.acosh(1 + x)],
    "incomplete": lambda x: [lax.igamma(W, x), lax.igammac(W, x), lax.betainc(W, Y, x)],
    "logic": lambda x: [
        1.0 * (((x < W) & (x <= Y)) | (~(x > Y) ^ (x >= W)) | (x == W) | (x != x[:1])),
        1.0 * jnp.isfinite(x).all(0),
        1.0 * (x > 0.5).any(1),
    ],
    "reductions": lambda x: [x.prod(1), x.max(0), x.min(2), 1.0 * x.argmax(1), 1.0 * x.argmin(0)],
    "cumulative": lambda x: [getattr(lax, name)(x, 1) for name in sorted(CUMULATIVE - {"cumsum"})],
    "sort": lambda x: list(lax.sort((x, x[::-1]), 1)),
    "cholesky": lambda x: lax.linalg.cholesky(np.eye(3) + x @ x.mT, symmetrize_input=False),
    "half precision": lambda x: [x.astype(jnp.float16), x.astype(jnp.bfloat16)],
    "custom rule": coupled_by_its_rule,
    "nonlinear solve": solved_by(lambda _, b: b**2),
    "solve with an offset": solved_by(lambda _, b: b + 1),
    "false transpose": solved_by(lambda _, b: b, lambda _, b: 2 * b),
    "iterative solve": lambda x: cg(A @ A.T, x[0, :, 0], maxiter=1)[0],
}
NO_DERIVATIVE = {
    "segment product": lambda x: jax.ops.segment_prod(x, np.array([0, 0, 1, 1]), 2),
    "scattered function": lambda x: x.at[0].apply(jnp.sin),
    "rounded product": lambda x: jnp.matmul(A, x, precision="BF16_BF16_F32"),
}
CASES = AFFINE | GENERAL


def outputs(fn):
    return lambda x: jax.tree.leaves(fn(x))


def flat(fn):
    return lambda x: jnp.concatenate([y.ravel() for y in outputs(fn)(x.reshape(SHAPE))])


def proved_affine(graph):
    found = propagate(graph, graph.inputs[:1])
    return [not found[var].nonlinear for var in graph.outputs]


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def test_the_proof_of_each_case():
    met, wrong = set(), []
    for name, fn in (CASES | NO_DERIVATIVE).items():
        graph = trace(outputs(fn), X)[0]
        met |= {op.name for op in graph.ops}
        wrong += [name] * (set(proved_affine(graph)) != {name in AFFINE})
    assert (wrong, set(PARAMETERS) - met) == ([], set())


def test_an_unknown_parameter_proves_nothing():
    graph = trace(lambda x: [-x], X)[0]
    op = replace(graph.ops[0], params={"saturate": True})
    assert proved_affine(replace(graph, ops=(op,))) == [False]
    assert rowwise(graph, op, 0) is None


def test_a_mutable_array_is_refused():
    def written(x):
        cell = jax.new_ref(jnp.zeros(SHAPE))
        cell[...] = x**2
        return cell[...]

    with pytest.raises(gb.ModelError, match="mutable array"):
        trace(written, X)


def rows_and_wholes(fn, x):
    """The last row of each operation's results, by its rule and from the whole."""
    graph, constants, _ = trace(outputs(fn), x)
    given = dict(zip(graph.inputs, [x, *constants], strict=True))
    values = graph.evaluate(given, range(len(graph.types)))

    def row(var, axis):
        return values[var] if axis is None else jnp.take(values[var], np.array([-1]), axis)

    return [
        (list(rule.apply(*map(row, op.inputs, rule.axes))), [row(var, axis) for var in op.outputs])
        for op in graph.ops
        for axis in range(graph.types[op.outputs[0]].ndim)
        if (rule := rowwise(graph, op, axis))
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_what_is_proved_holds_numerically(name):
    fn, x, y = flat(CASES[name]), X.ravel(), Y.ravel()

    @jax.jit
    def measured(x, points):
        rows = rows_and_wholes(CASES[name], x.reshape(SHAPE))
        return rows, jax.vmap(fn)(points), jax.vmap(jax.jacfwd(fn))(points)

    rows, values, jacobians = measured(x, np.stack([x, y, (x + y) / 2, 0 * x]))
    for by_rule, of_whole in rows:
        for ours, theirs in zip(by_rule, of_whole, strict=True):
            assert ours.shape == theirs.shape
            assert_allclose(np.asarray(ours, complex), np.asarray(theirs, complex), atol=1e-12)
    values, jacobians = np.asarray(values, float), np.asarray(jacobians, float)
    if name in AFFINE:
        rounding = 1e-6 if name == "single precision" else 1e-12
        assert_allclose(values[0] + values[1], 2 * values[2], atol=rounding)
        assert_allclose(values[3] + jacobians[3] @ x, values[0], atol=rounding)
    colours = colouring(lambda x, _: fn(x), x.size, ())
    coloured = jacobians[0] @ np.eye(x.size)[colours]
    assert_allclose(np.sum(coloured**2, 1), np.sum(jacobians[0] ** 2, 1))
