"""Compile a jitted function ahead of its call, once for each shape, if it fits in memory."""

from functools import lru_cache
from typing import Any

import jax

from gbfilter.engine.memory import check_compiled, check_traced


def executable(fn: Any, /, *args: Any, **static: Any) -> Any:
    """`fn`, compiled for arguments like these. Use it in the working precision."""
    leaves, tree = jax.tree.flatten(args)
    return _compile(fn, tree, tuple(map(jax.typeof, leaves)), tuple(static.items()))


# Each executable takes hundreds of memory maps, and XLA aborts the process when they run out.
@lru_cache(maxsize=48)
def _compile(fn: Any, tree: Any, types: tuple[Any, ...], static: tuple[Any, ...]) -> Any:
    blanks = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    # Through a function of its own, so that JAX's caches let go of the code when this one does.
    traced = jax.jit(lambda *args: fn(*args, **dict(static))).trace(*tree.unflatten(blanks))
    on_host = jax.default_backend() == "cpu"
    if on_host:
        check_traced(traced.jaxpr)
    compiled = traced.lower().compile()
    if on_host:
        check_compiled(compiled)
    return compiled
