"""The state of JAX around a call: its active transformations, and its cache of converted arrays."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import numpy as np
from jax._src import dtypes
from jax.extend import core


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


class _ConversionOverride:
    """Stands in for JAX's `canonicalize_value` while at least one thread asks for it."""

    def __init__(self) -> None:
        self._lock, self._this_thread = threading.Lock(), threading.local()
        self._open_scopes = 0
        self._original: Any = dtypes.canonicalize_value

    def _convert(self, value: Any) -> Any:
        if type(value) is np.ndarray and getattr(self._this_thread, "active", False):
            value = value.view()  # which has an identity of its own
        return self._original(value)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Apply it to the calling thread. The last scope to close puts JAX's function back."""
        was_active = getattr(self._this_thread, "active", False)
        with self._lock:
            self._open_scopes += 1
            dtypes.canonicalize_value = self._convert
        self._this_thread.active = True
        try:
            yield
        finally:
            self._this_thread.active = was_active
            with self._lock:
                self._open_scopes -= 1
                if not self._open_scopes:
                    dtypes.canonicalize_value = self._original


# No public way exists. The arrays are a model's globals, which we never see and so cannot copy, and
# JAX has no setting for this cache. `jax.clear_caches` would discard all the user's compiled code.
_override = _ConversionOverride()


def fresh_conversions() -> AbstractContextManager[None]:
    """Keep JAX, in this thread, from reusing an array's conversion to another precision.

    JAX remembers each NumPy array's conversion by the array's identity, whatever `enable_x64` says
    by then. A model's global matrix would reach us rounded to float32 after the user's own `jit`,
    and reach that `jit` as float64 after us.
    """
    return _override.scope()
