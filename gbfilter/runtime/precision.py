"""An ordinary call computes in float64 and returns NumPy; a traced one follows its caller."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from gbfilter.compat.jax_state import fresh_conversions, inside_transformation
from gbfilter.runtime.compiling import executable

T = TypeVar("T")

_WORTH_SHARING = 65_536  # bytes


@contextmanager
def working_precision() -> Iterator[None]:
    """The scope in which to read a program and run it."""
    with nullcontext() if inside_transformation() else jax.enable_x64(True), fresh_conversions():
        yield


def compute(fn: Callable[..., T], *args: Any, **static: Any) -> T:
    """Call a jitted function in the working precision."""
    with working_precision():
        if inside_transformation():
            return fn(*args, **static)
        return in_float64(executable(fn, *args, **static), *args)


def in_float64(compiled: Callable[..., T], *args: Any) -> T:
    """Call an `executable` from any thread, since the precision is a setting of each."""
    with jax.enable_x64(True):
        return jax.tree.map(_taken_over, compiled(*args))


def to_numpy(tree: T) -> T:
    """Arrays of the caller's own, and NumPy scalars where they have no axes."""
    return jax.tree.map(lambda x: np.array(on_host(x))[()], tree)


def _taken_over(array: Any) -> Any:
    """An output that nothing else holds, as a writable array. A copy can cost more than the run."""
    view = on_host(array)
    if view.nbytes < _WORTH_SHARING:
        return np.array(view)[()]
    interface = view.__array_interface__ | {"data": (view.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=view))


def on_host(array: Any) -> np.ndarray:
    """A read-only view of an array, with any parts that other processes hold."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)
