"""What gbfilter assumes of JAX's internals. A failure names the assumption that no longer holds."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax._src import compiler, dtypes

from gbfilter.compat import jax_state, jaxprs
from gbfilter.compat.buffers import as_writable
from gbfilter.compat.xla_options import whole_loops


def last_operation(fn, *args):
    return jaxprs.open_jaxpr(jax.make_jaxpr(fn)(*args)).eqns[-1]


def test_the_trace_state_tells_transformations_apart():
    seen = []

    def look(x):
        seen.append(jax_state.inside_transformation())
        with jax_state.outside_transformations():
            assert not isinstance(jnp.zeros(()), jax.core.Tracer), "`eval_context` now traces"
        return x

    look(1.0), jax.make_jaxpr(look)(1.0), jax.grad(look)(1.0), jax.vmap(look)(np.ones(1))
    assert seen == [False, True, True, True], "`get_opaque_trace_state` has changed"


def test_an_array_is_converted_afresh_for_each_precision():
    array = np.array([5e6 + 0.01])
    with jax.enable_x64(False):
        single = jax.make_jaxpr(lambda x: x + array)(0.0)
    with jax.enable_x64(True), jax_state.fresh_conversions():
        double = jax.make_jaxpr(lambda x: x + array)(0.0)
    found = [jaxprs.constants_of(jaxpr)[0].dtype for jaxpr in (single, double)]
    assert found == [np.float32, np.float64], "JAX no longer calls `dtypes.canonicalize_value`"


def test_overlapping_scopes_in_two_threads_leave_jax_as_it_was():
    original = dtypes.canonicalize_value
    theirs = jax_state.fresh_conversions()
    with ThreadPoolExecutor(1) as pool:
        with jax_state.fresh_conversions():
            pool.submit(theirs.__enter__).result()
        assert dtypes.canonicalize_value is not original
        pool.submit(theirs.__exit__, None, None, None).result()
    assert dtypes.canonicalize_value is original


def test_a_small_loop_is_compiled_whole_within_the_scope():
    def turned(x):
        return jax.lax.fori_loop(0, 100, lambda _, x: jnp.sin(x) + x.T, x)

    original = compiler.get_compile_options
    with whole_loops():
        compiled = jax.jit(turned).lower(np.ones((20, 20), np.float32)).compile()
    assert "xla_cpu_small_call" in compiled.as_text(), "XLA's setting for small loops has moved"
    assert compiler.get_compile_options is original


def test_each_output_has_memory_of_its_own():
    given = jnp.zeros(20_000)
    compiled = jax.jit(lambda x: (x, *[x + 1] * 2, np.ones(20_000))).lower(given).compile()
    outputs = [as_writable(np.asarray(x)) for _ in range(2) for x in compiled(given)]
    for index, output in enumerate(outputs):
        output[:] = index + 2
    found = [given[0], *(output[0] for output in outputs)]
    assert found == [0, *range(2, 10)], "XLA now shares an output's memory, so copy it"


def test_a_jaxpr_has_equations_constants_types_and_a_source():
    def shifted(x):
        return x + np.ones(3)

    jaxpr = jaxprs.jaxpr_of(jax.jit(shifted).trace(1.0))
    assert jaxprs.is_jaxpr(jaxpr), "`Traced.jaxpr` has moved"
    assert jaxprs.open_jaxpr(jaxpr).eqns[-1].primitive.name == "add", "`Jaxpr.eqns` has changed"
    assert len(jaxprs.constants_of(jax.make_jaxpr(shifted)(1.0))) == 1, "`consts` has moved"
    types = jaxprs.input_types(jaxpr) + jaxprs.output_types(jaxpr)
    assert [x.shape for x in types] == [(), (3,)], "`invars` or `outvars` has changed"
    assert jaxprs.function_name(jaxpr) == "shifted", "`debug_info.func_name` has changed"
    assert __file__ in jaxprs.source_location(jaxpr), "`debug_info.func_src_info` has changed"


def test_calls_hold_their_bodies():
    for call in (jax.jit, jax.checkpoint):
        op = last_operation(call(lambda x: x + 1), 1.0)
        assert op.primitive.name in jaxprs.TRANSPARENT_CALLS, f"{call.__name__} has a new primitive"
        assert jaxprs.is_jaxpr(jaxprs.call_body(op.params)), "a call's body has moved"


def test_jax_keeps_its_own_functions_in_known_folders():
    from jax.experimental import ode

    assert jaxprs.JAX_SOURCE in jax.lax.sin.__code__.co_filename, "`jax/_src` has moved"
    files = jax.scipy.special.ndtr.__code__.co_filename, ode.__file__
    for place, file in zip(jaxprs.JAX_FIXED_RULES, files, strict=True):
        assert place in file, f"{place} has moved"


def test_a_forward_rule_can_be_bound_and_traced():
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda x, t: (2 * x[0], 3 * t[0]))
    op = last_operation(double, 1.0)
    found = jax.jvp(lambda x: jaxprs.bind(op.primitive, op.params, x)[0], (1.0,), (1.0,))
    assert found == (2, 3), "`Primitive.get_bind_params` has changed"
    rule = jaxprs.jvp_rule(op.params)
    assert __file__ in jaxprs.source_location(rule), "the `debug_info` of a rule has changed"
    assert callable(jaxprs.rule_function(rule)), "`WrappedFun.f` has moved"
    assert jaxprs.is_jaxpr(jaxprs.trace_jvp_rule(rule, [False])[0]), "`call_wrapped` has changed"


def test_a_backward_rule_names_its_source():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (g,))
    rule = jaxprs.vjp_rule(last_operation(same, 1.0).params)
    assert __file__ in jaxprs.source_location(rule), "the `debug_info` of `bwd` has changed"
