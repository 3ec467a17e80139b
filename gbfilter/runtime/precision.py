"""An ordinary call computes in float64 and returns NumPy; a traced one follows its caller."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from gbfilter.compat.buffers import as_writable
from gbfilter.compat.jax_state import fresh_conversions, inside_transformation
from gbfilter.runtime.compiling import executable

T = TypeVar("T")

_COPY_BELOW_BYTES = 65_536
# JAX's debugging settings, as the library needs them. It reads a program by tracing it and runs
# only compiled code, in which arrays broadcast and NaN marks a gap.
_SETTINGS: tuple[tuple[str, Any, Any], ...] = (
    ("jax_disable_jit", jax.disable_jit, False),
    ("jax_debug_nans", jax.debug_nans, False),
    ("jax_debug_infs", jax.debug_infs, False),
    ("jax_numpy_rank_promotion", jax.numpy_rank_promotion, "allow"),
    ("jax_numpy_dtype_promotion", jax.numpy_dtype_promotion, "standard"),
)


def own_settings(float64: bool = True) -> ExitStack:
    """The scope in which to call compiled code. Each thread must enter it for itself."""
    scope = ExitStack()
    if float64:
        scope.enter_context(jax.enable_x64(True))
    for name, setting, value in _SETTINGS:
        if getattr(jax.config, name) != value:
            scope.enter_context(setting(value))
    return scope


@contextmanager
def working_precision() -> Iterator[None]:
    """The scope in which to read a program and run it."""
    with own_settings(float64=not inside_transformation()), fresh_conversions():
        yield


def compute(fn: Callable[..., T], *args: Any, **static: Any) -> T:
    """Call a jitted function in the working precision."""
    with working_precision():
        if inside_transformation():
            return fn(*args, **static)
        return in_float64(executable(fn, *args, **static), *args)


def in_float64(compiled: Callable[..., T], *args: Any) -> T:
    """Call an `executable` in float64, from any thread: JAX sets the precision thread by thread."""
    with own_settings(), fresh_conversions():
        return jax.tree.map(_output_to_numpy, compiled(*args))


def to_numpy(tree: T) -> T:
    """Copy each array to NumPy. One with no axes becomes a NumPy scalar."""
    return jax.tree.map(lambda x: np.array(on_host(x))[()], tree)


def _output_to_numpy(array: Any) -> Any:
    """A compiled function's output as a writable NumPy array. Only a small one is copied."""
    view = on_host(array)
    return np.array(view)[()] if view.nbytes < _COPY_BELOW_BYTES else as_writable(view)


def on_host(array: Any) -> np.ndarray:
    """A read-only view of an array, with any parts that other processes hold."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
