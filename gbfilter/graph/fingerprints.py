"""Compare operations by content, where JAX compares their bodies and rules by identity.

Equal fingerprints share compiled code, so whatever cannot be compared is equal to nothing else.
"""

import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

TRANSPARENT_CALLS = frozenset({"jit", "closed_call", "remat2"})
"""These compute just what their bodies do."""

# A rule may call functions with rules of their own, without end. They are traced down to this
# derivative, which is that of the Hessian of a likelihood whose solver itself takes a Hessian.
_HIGHEST_DERIVATIVE = 4
# The rules in these places follow from their source and their function. Elsewhere in JAX, as in
# `defjvps` and `custom_root`, a rule only wraps one that the user wrote.
_FIXED_RULES = (
    f"{Path(__file__).parents[1]}{os.sep}",
    *(str(Path(jax.__file__).parent / x) for x in ("_src/scipy", "experimental/ode.py")),
)
# A jitted function, such as `softplus`, brings the same rule to every trace.
_traced_rules: WeakKeyDictionary[Any, dict[int, Hashable]] = WeakKeyDictionary()


def of_operation(
    name: str,
    params: Mapping[str, Any],
    apply: Callable[..., Sequence[Any]],
    derivatives: int = _HIGHEST_DERIVATIVE,
) -> Hashable:
    """Equal for operations that agree in their values and in this many derivatives."""
    if name in TRANSPARENT_CALLS:
        return _content(params.get("jaxpr") or params["call_jaxpr"], derivatives)
    if name == "custom_jvp_call":
        rule = _rule(params["jvp_jaxpr_fun"], partial(_forward_rule, params), derivatives)
    elif name == "custom_vjp_call":
        rule = _rule(params["bwd"], partial(_reverse_rule, params, apply), derivatives)
    else:
        return name, _content(params, derivatives)
    return name, _content(params["call_jaxpr"], derivatives), params["num_consts"], rule


def bind(primitive: core.Primitive, params: Any, *inputs: Any) -> Sequence[Any]:
    """The results of a primitive, given its parameters as a jaxpr holds them."""
    result = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return result if primitive.multiple_results else [result]


def _content(value: Any, derivatives: int) -> Hashable:
    if isinstance(getattr(value, "jaxpr", value), core.Jaxpr):
        return _of_jaxpr(value, derivatives)
    if isinstance(value, Mapping):
        return tuple((key, _content(item, derivatives)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_content(item, derivatives) for item in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return value.dtype, _content(jax.random.key_data(value), derivatives)
    if isinstance(value, float | complex) or hasattr(type(value), "__array__"):
        array = np.asarray(value)  # by its bits, so that 0 is not −0 and NaN is NaN
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return isinstance(value, bool), value


def _of_jaxpr(closed: Any, derivatives: int) -> Hashable:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _content(atom.val, derivatives)
        return numbers[atom]

    operations = []
    for eqn in jaxpr.eqns:
        apply = partial(bind, eqn.primitive, eqn.params)
        operation = of_operation(eqn.primitive.name, eqn.params, apply, derivatives)
        operations.append((operation, *map(read, eqn.invars)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    constants = _content(getattr(closed, "consts", ()), derivatives)
    return tuple(var.aval for var in numbers), constants, *operations, *map(read, jaxpr.outvars)


def _rule(wrapped: Any, traced: Callable[[int], Hashable], derivatives: int) -> Hashable:
    """A derivative rule, by what it computes, or by its source if that settles it."""
    source = str(wrapped.debug_info.func_src_info)
    is_fixed = any(place in source for place in _FIXED_RULES)
    return source if derivatives <= 0 or is_fixed else traced(derivatives)


def _of_trace(trace: Callable[[], Any], derivatives: int) -> Hashable:
    """A rule's failure is left for whoever differentiates it to meet."""
    try:
        traced = trace()
    except NotImplementedError as error:
        return str(error)
    except Exception:
        return object()
    return _content(traced, derivatives)


def _forward_rule(params: Mapping[str, Any], derivatives: int) -> Hashable:
    thunk = params["jvp_jaxpr_fun"]
    known = _traced_rules.setdefault(thunk.f, {})
    if derivatives not in known:
        count = len(params["call_jaxpr"].in_avals) - params["num_consts"]
        zeros = [[False] * count]
        if params["symbolic_zeros"]:  # the rule sees which tangents are zero
            zeros += [[other != own for other in range(count)] for own in range(count)]
        known[derivatives] = tuple(
            _of_trace(partial(thunk.call_wrapped, *z), derivatives - 1) for z in zeros
        )
    return known[derivatives]


def _reverse_rule(
    params: Mapping[str, Any], apply: Callable[..., Sequence[Any]], derivatives: int
) -> Hashable:
    types = params["call_jaxpr"].in_avals
    free = [
        index
        for index, like in enumerate(types)
        if index >= params["num_consts"] and jnp.issubdtype(like.dtype, jnp.inexact)
    ]

    def pulled_back(*inputs: Any) -> Any:
        def call(chosen: dict[int, Any]) -> list[Any]:
            results = apply(*(chosen.get(index, x) for index, x in enumerate(inputs)))
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(call, {index: inputs[index] for index in free})
        # The barrier tells the rule's use of a cotangent from its use of a result.
        return results, pull_back(jax.lax.optimization_barrier(results))

    blanks = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    # It counts twice, since a Hessian takes only one of its two derivatives in reverse.
    return _of_trace(partial(jax.make_jaxpr(pulled_back), *blanks), derivatives - 2)
