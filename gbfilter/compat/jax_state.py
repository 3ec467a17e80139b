"""The state of JAX around a call."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax._src import dtypes
from jax.extend import core


def inside_transformation() -> bool:
    """True under any JAX transformation, even if no argument is traced."""
    current = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current != core.get_opaque_trace_state())


_canonicalize = dtypes.canonicalize_value


@contextmanager
def fresh_conversions() -> Iterator[None]:
    """Keep JAX from reusing an array's conversion to another precision.

    JAX remembers each NumPy array's conversion by the array's identity, whatever `enable_x64` says
    by then. A model's global matrix would reach us rounded to float32 after the user's own `jit`,
    and reach that `jit` as float64 after us. A view has an identity of its own.
    """

    def convert(value: Any) -> Any:
        return _canonicalize(value.view() if type(value) is np.ndarray else value)

    before, dtypes.canonicalize_value = dtypes.canonicalize_value, convert
    try:
        yield
    finally:
        dtypes.canonicalize_value = before
