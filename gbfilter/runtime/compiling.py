"""Compile a jitted function ahead of its call, once for each shape, if it fits in memory."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax

from gbfilter.compat.callbacks import float64_callbacks
from gbfilter.compat.jaxprs import jaxpr_of
from gbfilter.compat.numpyro_messages import TRACING
from gbfilter.compat.xla_options import whole_loops
from gbfilter.runtime.memory import check_compiled, check_traced

Options = tuple[tuple[str, Any], ...]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flattened:
    """A pytree in a form that is cheap to pass to compiled code again and again."""

    leaves: list[Any]
    tree: Any = field(metadata={"static": True})
    cpu_options: Options = field(metadata={"static": True})

    @classmethod
    def of(cls, value: Any, cpu_options: Options) -> "Flattened":
        """Flatten a value."""
        return cls(*jax.tree.flatten(value), cpu_options)


def executable(fn: Any, /, *args: Any, **static: Any) -> Any:
    """`fn`, compiled for arguments like these. Use it in the working precision.

    The first argument may have `cpu_options`, which are pairs of a name and a value for XLA.
    """
    leaves, tree = jax.tree.flatten(args)
    options = getattr(args[0], "cpu_options", ())
    return _compile(fn, tree, tuple(map(jax.typeof, leaves)), tuple(static.items()), options)


# Each executable takes hundreds of memory maps, and XLA aborts the process when they run out.
@lru_cache(maxsize=48)
def _compile(
    fn: Any, tree: Any, types: tuple[Any, ...], static: tuple[Any, ...], options: Options
) -> Any:
    abstract = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    on_cpu = jax.default_backend() == "cpu"
    with TRACING:  # which holds Python's lock anyway; XLA then compiles for all threads at once
        # Through a function of its own, so that JAX's caches let go of the code when this one does.
        traced = jax.jit(lambda *args: fn(*args, **dict(static))).trace(*tree.unflatten(abstract))
        if on_cpu:
            check_traced(jaxpr_of(traced))
        with float64_callbacks():
            lowered = traced.lower()
    if not on_cpu:
        return lowered.compile()
    with whole_loops():
        try:
            compiled = lowered.compile(dict(options))
        except jax.errors.JaxRuntimeError:  # another XLA may lack the option
            compiled = lowered.compile()
    check_compiled(compiled)
    return compiled
