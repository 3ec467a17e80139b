"""Programs share compiled code if they are equal, derivatives included, and never otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from gbfilter.graph.traced_functions import trace_function
from gbfilter.numerics.roots import symmetric_root
from gbfilter.runtime.fast_loops import iterate


def forward(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvps(lambda tangent, _, x: slope * tangent)
    return identity


def reverse(slope):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (slope * cotangent,))
    return identity


def deeper(inner):
    """A function whose derivative is `inner`."""
    outer = jax.custom_jvp(jnp.sin)
    outer.defjvp(lambda x, tangent: (outer(x[0]), inner(x[0]) * tangent[0]))
    return outer


def of_one_tangent(slope):
    first = jax.custom_jvp(lambda x, y: x)

    def rule(primals, tangents):
        if not isinstance(tangents[1], jax.custom_derivatives.SymbolicZero):
            raise NotImplementedError
        return primals[0], slope * jnp.ones(2) * tangents[0]

    first.defjvp(rule, symbolic_zeros=True)
    return lambda x: first(x, 1.0)


CALLBACKS = {1.0: np.sin, 2.0: np.cos}
FAMILIES = {
    "forward rule": forward,
    "reverse rule": reverse,
    "array in a rule": lambda a: forward(jnp.full(2, a)),
    "third derivative": lambda a: deeper(deeper(forward(a))),
    "symbolic zeros": of_one_tangent,
    "mapped": lambda a: jax.vmap(forward(a)),
    "in a loop": lambda a: lambda x: lax.fori_loop(0, 2, lambda _, c: reverse(a)(c), x),
    "in our own rule": lambda a: lambda x: iterate(lambda c: (forward(a)(c), c[0] > 0), x, 2)[0],
    "callback": lambda a: lambda x: jax.pure_callback(CALLBACKS[a], x, x),
    "sign of zero": lambda a: lambda x: x * (0.0 if a == 1 else -0.0),
    "complex zero": lambda a: lambda x: x * complex(1, 0.0 if a == 1 else -0.0),
    "fill": lambda a: lambda x: x.at[np.array([5])].get(mode="fill", fill_value=a),
    "type": lambda a: lambda x: np.int8(0) if a == 1 else np.uint8(0),
}


def code(fn):
    return trace_function(lambda x: fn(x), jnp.ones(2)).code


@pytest.mark.parametrize("name", FAMILIES)
def test_only_equal_programs_share_code(name):
    one, again, other = (code(FAMILIES[name](a)) for a in (1.0, 1.0, 2.0))
    assert len({one, again}) == 1
    assert one != other


def test_the_rules_of_libraries_are_shared():
    def fn(x):
        smooth = jax.nn.softplus(x) + jax.nn.relu(x) + jax.scipy.special.log_ndtr(x)
        return symmetric_root(jnp.diag(jnp.linalg.solve(jnp.diag(smooth), x) + jnp.nan))

    assert code(fn) == code(fn)


def test_compiled_code_follows_the_rule():
    slope = jax.jit(lambda frozen: jax.grad(frozen)(1.0))
    for rule in forward, reverse:
        assert [slope(trace_function(rule(a), 1.0)) for a in (2.0, 3.0)] == [2.0, 3.0]
