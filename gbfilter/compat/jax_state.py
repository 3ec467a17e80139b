"""The state of JAX around a call: its active transformations, and its cache of converted arrays."""

from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from jax._src import dtypes
from jax.extend import core

from gbfilter.compat.overrides import Override


def trace_state() -> Any:
    """A value that is equal in two places only if the same transformations are active in both."""
    return core.get_opaque_trace_state()


def outside_transformations() -> AbstractContextManager[Any]:
    """A scope in which operations run at once, even if the caller is being traced."""
    return jax.core.eval_context()


def inside_transformation() -> bool:
    """True under any JAX transformation, even if no argument is traced."""
    current = trace_state()
    with outside_transformations():
        return bool(current != trace_state())


def _converted_afresh(original: Any, value: Any) -> Any:
    return original(value.view() if type(value) is np.ndarray else value)  # a view is a new object


# No public way exists. The arrays are a model's globals, which we never see and so cannot copy, and
# JAX has no setting for this cache. `jax.clear_caches` would discard all the user's compiled code.
_override = Override(dtypes, "canonicalize_value", _converted_afresh)


def fresh_conversions() -> AbstractContextManager[None]:
    """Keep JAX, in this thread, from reusing an array's conversion to another precision.

    JAX remembers each NumPy array's conversion by the array's identity, whatever `enable_x64` says
    by then. A model's global matrix would reach us rounded to float32 after the user's own `jit`,
    and reach that `jit` as float64 after us.
    """
    return _override.scope()
