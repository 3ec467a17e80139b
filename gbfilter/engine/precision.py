"""An ordinary call computes in float64 and returns NumPy; a traced one follows its caller."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import jax
import numpy as np

from gbfilter.program.tracing import inside_transformation

T = TypeVar("T")


def working_precision() -> AbstractContextManager[Any]:
    """The scope in which to read a program and run it."""
    return nullcontext() if inside_transformation() else jax.enable_x64(True)


def compute(fn: Callable[..., T], *args: Any, **kwargs: Any) -> T:
    """Call a compiled function in the working precision."""
    if inside_transformation():
        return fn(*args, **kwargs)
    with working_precision():
        return jax.tree.map(lambda x: np.array(x)[()], fn(*args, **kwargs))
