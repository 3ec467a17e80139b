"""Compare operations by content, where JAX compares their bodies and rules by identity.

Equal fingerprints share compiled code, so whatever cannot be compared is equal to nothing else.
"""

import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from gbfilter.compat import jaxprs
from gbfilter.compat.jax_state import outside_transformations

# A rule may call functions with rules of their own, without end. They are traced down to this
# derivative, which is that of the Hessian of a likelihood whose solver itself takes a Hessian.
_HIGHEST_DERIVATIVE = 4
# A rule that is written in one of these places is identified by its source and its function.
_FIXED_RULES = (f"{Path(__file__).parents[1]}{os.sep}", *jaxprs.JAX_FIXED_RULES)
# A jitted function, such as `softplus`, brings the same rule to every trace.
_traced_rules: WeakKeyDictionary[Any, dict[int, Hashable]] = WeakKeyDictionary()


def of_operation(
    name: str,
    params: Mapping[str, Any],
    apply: Callable[..., Sequence[Any]],
    derivatives: int = _HIGHEST_DERIVATIVE,
) -> Hashable:
    """Equal for operations that agree in their values and in this many derivatives."""
    if name in jaxprs.TRANSPARENT_CALLS:
        return _of_value(jaxprs.call_body(params), derivatives)
    if name == "custom_jvp_call":
        rule = _of_rule(jaxprs.jvp_rule(params), partial(_of_jvp_rule, params), derivatives)
    elif name == "custom_vjp_call":
        rule = _of_rule(jaxprs.vjp_rule(params), partial(_of_vjp_rule, params, apply), derivatives)
    else:
        return name, _of_value(params, derivatives)
    return name, _of_value(params["call_jaxpr"], derivatives), params["num_consts"], rule


def runs_primitive(
    name: str, params: Mapping[str, Any], wanted: Collection[str], opaque: Collection[str] = ()
) -> bool:
    """Whether an operation is one of some primitives, or holds one outside any `opaque` call."""
    bodies = filter(jaxprs.is_jaxpr, jax.tree.leaves(dict(params)) if name not in opaque else ())
    return name in wanted or any(
        runs_primitive(eqn.primitive.name, eqn.params, wanted, opaque)
        for body in bodies
        for eqn in jaxprs.open_jaxpr(body).eqns
    )


def _of_value(value: Any, derivatives: int) -> Hashable:
    if jaxprs.is_jaxpr(value):
        return _of_jaxpr(value, derivatives)
    if isinstance(value, Mapping):
        return tuple((key, _of_value(item, derivatives)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_of_value(item, derivatives) for item in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with outside_transformations():
            return value.dtype, _of_value(jax.random.key_data(value), derivatives)
    if isinstance(value, float | complex) or hasattr(type(value), "__array__"):
        array = np.asarray(value)  # by its bits, so that 0 is not −0 and NaN is NaN
        return array.dtype, array.shape, array.tobytes()
    try:
        hash(value)
    except TypeError:
        return object()
    return isinstance(value, bool), value


def _of_jaxpr(closed: Any, derivatives: int) -> Hashable:
    jaxpr = jaxprs.open_jaxpr(closed)
    numbers = {var: index for index, var in enumerate([*jaxpr.constvars, *jaxpr.invars])}

    def read(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _of_value(atom.val, derivatives)
        return numbers[atom]

    operations = []
    for eqn in jaxpr.eqns:
        apply = partial(jaxprs.bind, eqn.primitive, eqn.params)
        operation = of_operation(eqn.primitive.name, eqn.params, apply, derivatives)
        operations.append((operation, *map(read, eqn.invars)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    constants = _of_value(jaxprs.constants_of(closed), derivatives)
    return tuple(var.aval for var in numbers), constants, *operations, *map(read, jaxpr.outvars)


def _of_rule(rule: Any, traced: Callable[[int], Hashable], derivatives: int) -> Hashable:
    """The fingerprint of a derivative rule: its source if that identifies it, or else its trace."""
    source = jaxprs.source_location(rule)
    is_fixed = any(place in source for place in _FIXED_RULES)
    return source if derivatives <= 0 or is_fixed else traced(derivatives)


def _of_trace(trace: Callable[[], Any], derivatives: int) -> Hashable:
    """The fingerprint of a traced rule. An error in the rule is raised only when it is used."""
    try:
        traced = trace()
    except NotImplementedError as error:
        return str(error)
    except Exception:
        return object()
    return _of_value(traced, derivatives)


def _of_jvp_rule(params: Mapping[str, Any], derivatives: int) -> Hashable:
    rule = jaxprs.jvp_rule(params)
    known = _traced_rules.setdefault(jaxprs.rule_function(rule), {})
    if derivatives not in known:
        count = len(jaxprs.input_types(params["call_jaxpr"])) - params["num_consts"]
        zeros = [[False] * count]
        if params["symbolic_zeros"]:  # the rule sees which tangents are zero
            zeros += [[other != own for other in range(count)] for own in range(count)]
        known[derivatives] = tuple(
            _of_trace(partial(jaxprs.trace_jvp_rule, rule, z), derivatives - 1) for z in zeros
        )
    return known[derivatives]


def _of_vjp_rule(
    params: Mapping[str, Any], apply: Callable[..., Sequence[Any]], derivatives: int
) -> Hashable:
    types = jaxprs.input_types(params["call_jaxpr"])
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

    abstract = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    # It counts twice, since a Hessian takes only one of its two derivatives in reverse.
    return _of_trace(partial(jax.make_jaxpr(pulled_back), *abstract), derivatives - 2)
