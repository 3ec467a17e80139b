"""An ordinary call computes in float64 and returns NumPy; a traced one follows its caller."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from gbfilter.program.tracing import fresh_conversions, inside_transformation

T = TypeVar("T")


@contextmanager
def working_precision() -> Iterator[None]:
    """The scope in which to read a program and run it."""
    with nullcontext() if inside_transformation() else jax.enable_x64(True), fresh_conversions():
        yield


def compute(fn: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call a compiled function in the working precision."""
    with working_precision():
        result = fn(*args, **kwargs)
    return result if inside_transformation() else to_numpy(result)


def to_numpy(tree: T) -> T:
    """Arrays of the caller's own, and NumPy scalars where they have no axes."""
    return jax.tree.map(lambda x: np.array(x)[()], tree)


def timed(fn: Any, *args: Any) -> tuple[Any, float]:
    """`compute`, and the seconds that it took once compiled."""
    if inside_transformation():
        return compute(fn, *args), math.nan
    with working_precision():
        compiled = fn.lower(*args).compile()
    began = time.perf_counter()
    return compute(compiled, *args), time.perf_counter() - began
