"""An ordinary call computes in float64 and returns NumPy; a traced one follows its caller."""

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
    return result if inside_transformation() else jax.tree.map(lambda x: np.array(x)[()], result)
