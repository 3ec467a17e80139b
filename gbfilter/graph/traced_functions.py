"""A closure as a pytree, so that code compiled for it serves any other with the same graph."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import jax

from gbfilter.graph.flat import Graph, trace


@dataclass(frozen=True)
class _Code:
    key: Hashable
    graph: Graph = field(compare=False)
    result: Any

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.key, self.result))


@lru_cache(maxsize=64)
def _interned(code: _Code) -> _Code:
    """The first code that was equal to this, so that later calls compare them at no cost."""
    return code


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    """A function whose leaves are the arrays that it closed over."""

    constants: list[Any]
    code: _Code = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        """Evaluate it on arguments like those that it was traced with."""
        results = self.code.graph.call(*jax.tree.leaves(args), *self.constants)
        return self.code.result.unflatten(results)


def trace_function(fn: Callable[..., Any], *args: Any) -> TracedFunction:
    """Trace `fn` once, on arguments of these types."""
    graph, constants, result = trace(fn, *args)
    code = _Code(graph.fingerprint, graph, jax.tree.structure(result))
    return TracedFunction(constants, _interned(code))
