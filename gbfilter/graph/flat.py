"""A jaxpr as a flat graph of numbered values, of which any part can be evaluated on its own."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from gbfilter.compat import jaxprs
from gbfilter.errors import ModelError
from gbfilter.graph.fingerprints import of_operation, runs_primitive

Var = int
Values = dict[Var, Any]


@dataclass(frozen=True, eq=False)
class Op:
    """One operation. `apply` maps the values of `inputs` to a sequence of values for `outputs`."""

    name: str
    inputs: tuple[Var, ...]
    outputs: tuple[Var, ...]
    apply: Callable[..., Sequence[Any]]
    params: Mapping[str, Any] = field(default_factory=dict)
    caller: str | None = None
    """The innermost named JAX function that this is a part of, such as `clip`."""

    @cached_property
    def fingerprint(self) -> Hashable:
        """Equal for two operations that compute the same function of the same values."""
        depth = {"derivatives": 0} if self.is_in_solver else {}
        return of_operation(self.name, self.params, self.apply, **depth), self.inputs, self.outputs

    @property
    def is_in_solver(self) -> bool:
        """Whether it is part of Diffrax, whose rules take minutes to trace."""
        return self.caller in ("diffeqsolve", "branched_error_if_impl")

    def results(self, values: Values) -> Values:
        """The values of its outputs, given those of its inputs."""
        return dict(zip(self.outputs, self.apply(*map(values.get, self.inputs)), strict=True))

    def renumbered(self, numbers: Mapping[Var, Var]) -> "Op":
        """The same operation on other values."""
        inputs, outputs = (tuple(numbers[var] for var in x) for x in (self.inputs, self.outputs))
        return replace(self, inputs=inputs, outputs=outputs)

    def rebound(self, **params: Any) -> Callable[..., Sequence[Any]]:
        """`apply`, for a primitive operation, with some parameters changed."""
        assert isinstance(self.apply, partial)
        return partial(jaxprs.bind, self.apply.args[0], {**self.params, **params})


@dataclass(frozen=True, eq=False)
class Graph:
    """Operations in the order that they were traced. `types[var]` has a `shape` and a `dtype`."""

    ops: tuple[Op, ...]
    types: tuple[Any, ...]
    inputs: tuple[Var, ...]
    outputs: tuple[Var, ...]

    @cached_property
    def producers(self) -> dict[Var, Op]:
        """The operation that computes each value."""
        return {var: op for op in self.ops for var in op.outputs}

    @cached_property
    def fingerprint(self) -> Hashable:
        """Equal for two graphs that compute the same function, with the same derivatives."""
        return tuple(op.fingerprint for op in self.ops), self.types, self.inputs, self.outputs

    def is_floating(self, var: Var) -> bool:
        """Whether a value holds real floating-point numbers."""
        return jnp.issubdtype(self.types[var].dtype, jnp.floating)

    def abstract(self, variables: Iterable[Var]) -> list[jax.ShapeDtypeStruct]:
        """The shapes and dtypes of some values, to trace a function on."""
        return [jax.ShapeDtypeStruct(self.types[v].shape, self.types[v].dtype) for v in variables]

    def ancestors(self, targets: Iterable[Var], stop: Collection[Var] = ()) -> set[Var]:
        """The targets and all that they are computed from, looking no further back than `stop`."""
        found, pending = set(), list(targets)
        while pending:
            var = pending.pop()
            if var not in found:
                found.add(var)
                if var not in stop and var in self.producers:
                    pending.extend(self.producers[var].inputs)
        return found

    def descendants(self, sources: Iterable[Var]) -> set[Var]:
        """The sources and all that is computed from them."""
        found = set(sources)
        for op in self.ops:
            if not found.isdisjoint(op.inputs):
                found.update(op.outputs)
        return found

    def ops_for(self, targets: Iterable[Var], given: Collection[Var] = ()) -> tuple[Op, ...]:
        """The operations that compute `targets` from the `given` values, in order."""
        missing = self.ancestors(targets, stop=given).difference(given)
        return tuple(op for op in self.ops if not missing.isdisjoint(op.outputs))

    def call(self, *inputs: Any) -> list[Any]:
        """The outputs, given the inputs in order."""
        return self.evaluate(dict(zip(self.inputs, inputs, strict=True)), self.outputs)

    def evaluate(
        self,
        given: Values,
        targets: Sequence[Var],
        overrides: Mapping[Var, Callable[..., Any]] | None = None,
    ) -> list[Any]:
        """Compute `targets`. An override stands in for the operation that produces its key."""
        values = dict(given)
        for op in self.ops_for(targets, given):
            arguments = [values[var] for var in op.inputs]
            override = (overrides or {}).get(op.outputs[0])
            results = [override(*arguments)] if override else op.apply(*arguments)
            for var, result in zip(op.outputs, results, strict=True):
                values.setdefault(var, result)
        return [values[var] for var in targets]

    def rewired(
        self, var: Var, name: str, inputs: Sequence[Var], fn: Callable[..., Any]
    ) -> "Graph":
        """A copy in which `var` is `fn(*inputs)`."""
        old = self.producers[var]
        new = Op(name, tuple(inputs), (var,), lambda *values: [fn(*values)])
        return replace(self, ops=tuple(new if op is old else op for op in self.ops))

    def with_calls_inlined(self, variables: Collection[Var]) -> "Graph":
        """A copy in which no call with a custom derivative hides how these values are computed."""
        ops: list[Op] = []
        types = list(self.types)
        pending = [(op, op.outputs[0] in variables) for op in self.ops[::-1] if op.outputs]
        while pending:
            op, chosen = pending.pop()
            if not (chosen and op.name == "custom_jvp_call"):
                ops.append(op)
                continue
            body, _ = from_jaxpr(op.params["call_jaxpr"])
            names = {var: len(types) + var for var in range(len(body.types))}
            names |= zip(body.inputs, op.inputs, strict=True)
            types += body.types
            inner = [x.renumbered(names) for x in body.ops]
            inner += [
                Op("copy", (names[own],), (outer,), lambda value: [value])
                for own, outer in zip(body.outputs, op.outputs, strict=True)
            ]
            pending += [(x, True) for x in reversed(inner)]
        return replace(self, ops=tuple(ops), types=tuple(types))


def trace(fn: Callable[..., Any], *args: Any) -> tuple[Graph, list[Any], Any]:
    """Trace `fn(*args)` to a graph, the arrays that it closed over, and its result as `Var`s.

    The graph's inputs are the leaves of `args` and then those arrays.
    """
    closed, result = jax.make_jaxpr(fn, return_shape=True)(*args)
    graph, constants = from_jaxpr(closed)
    return graph, constants, jax.tree.unflatten(jax.tree.structure(result), graph.outputs)


def from_jaxpr(jaxpr: Any) -> tuple[Graph, list[Any]]:
    """Flatten a jaxpr, inlining its calls. Its constants become trailing inputs."""
    builder = _GraphBuilder()
    inputs = [builder.new(var.aval) for var in jaxprs.open_jaxpr(jaxpr).invars]
    outputs = builder.inline(jaxpr, inputs, caller=None)
    inputs.extend(builder.constants)
    ops = sorted(builder.ops, key=lambda op: op.name != "literal")  # so `rewired` may use any
    graph = Graph(tuple(ops), tuple(builder.types), tuple(inputs), tuple(outputs))
    return graph, list(builder.constants.values())


def operation_results(jaxpr: Any) -> Iterator[list[Any]]:
    """The types of each operation's results, with those inside calls and loops."""
    for eqn in jaxprs.open_jaxpr(jaxpr).eqns:
        yield [var.aval for var in eqn.outvars]
    for inner in core.subjaxprs(jaxprs.open_jaxpr(jaxpr)):
        yield from operation_results(inner)


def has_primitive(graph: Graph, name: str) -> bool:
    """Whether an operation of the graph, or of a loop or a branch in it, is this primitive."""
    return any(runs_primitive(op.name, op.params, {name}) for op in graph.ops)


def has_bare_callback(graph: Graph, moving: Collection[Var]) -> bool:
    """Whether Python is called back on a `moving` value, with no rule for the derivative."""
    return any(
        runs_primitive(
            op.name,
            op.params,
            {"pure_callback", "io_callback"},
            {"custom_jvp_call", "custom_vjp_call"},
        )
        for op in graph.ops
        if any(var in moving for var in op.inputs)
    )


class _GraphBuilder:
    def __init__(self) -> None:
        self.ops: list[Op] = []
        self.types: list[Any] = []
        self.constants: Values = {}

    def new(self, aval: Any) -> Var:
        if isinstance(aval, jax.ref.AbstractRef):  # a write has no result to follow
            raise ModelError(
                "The model uses a mutable array (`jax.new_ref`), whose writes cannot be followed. "
                "Use an ordinary array, and update it with `x = x.at[i].set(value)`."
            )
        self.types.append(aval)
        return len(self.types) - 1

    def inline(self, closed: Any, inputs: Sequence[Var], caller: str | None) -> list[Var]:
        jaxpr = jaxprs.open_jaxpr(closed)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, value in zip(jaxpr.constvars, jaxprs.constants_of(closed), strict=True):
            names[var] = self.new(var.aval)
            self.constants[names[var]] = value

        def read(atom: Any) -> Var:
            if not isinstance(atom, core.Literal):
                return names[atom]
            var = self.new(atom.aval)
            self.ops.append(
                Op("literal", (), (var,), lambda: [atom.val], {"value": atom.val}, caller)
            )
            return var

        for eqn in jaxpr.eqns:
            outputs = self._add(eqn, [read(atom) for atom in eqn.invars], caller)
            names.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, eqn: Any, inputs: list[Var], caller: str | None) -> list[Var]:
        name, params = eqn.primitive.name, eqn.params
        if name in jaxprs.TRANSPARENT_CALLS:
            return self.inline(
                jaxprs.call_body(params),
                inputs,
                caller if caller == "diffeqsolve" else params.get("name", caller),
            )
        if name == "convert_element_type" and params["new_dtype"] == self.types[inputs[0]].dtype:
            return inputs  # it changes only the weak type, which no longer matters once traced
        if name == "pure_callback" and params["vmap_method"] is None:  # which cannot be mapped
            params = params | {"vmap_method": "sequential"}
        outputs = [self.new(var.aval) for var in eqn.outvars]
        apply = partial(jaxprs.bind, eqn.primitive, params)
        self.ops.append(Op(name, tuple(inputs), tuple(outputs), apply, params, caller))
        return outputs
