"""A closure as a pytree, so that code compiled for it serves any other with the same graph."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax

from gbfilter.graph.flat import Graph, trace


@dataclass(frozen=True)
class _Code:
    key: Hashable
    graph: Graph = field(compare=False)
    result: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    """A function whose leaves are the arrays that it closed over."""

    constants: list[Any]
    code: _Code = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        """Evaluate it on arguments like those that it was traced with."""
        graph = self.code.graph
        given = dict(zip(graph.inputs, jax.tree.leaves(args) + self.constants, strict=True))
        return jax.tree.unflatten(self.code.result, graph.evaluate(given, graph.outputs))


def trace_function(fn: Callable[..., Any], *args: Any) -> TracedFunction:
    """Trace `fn` once, on arguments of these types."""
    graph, constants, result = trace(fn, *args)
    return TracedFunction(constants, _Code(graph.fingerprint, graph, jax.tree.structure(result)))
