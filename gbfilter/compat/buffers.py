"""Hand the memory of a compiled function's output to NumPy, without a copy."""

from types import SimpleNamespace

import numpy as np


def as_writable(view: np.ndarray) -> np.ndarray:
    """A writable array in the memory of `view`, which is `np.asarray` of a fresh JAX output.

    The caller must drop the JAX array. This relies on XLA giving each output memory of its own,
    which it shares with no input, no other output and no later call.
    """
    # No public way exists: `np.asarray`, DLPack and the buffer protocol all give read-only views,
    # and a copy doubles the memory of a large result and can take longer than computing it.
    interface = view.__array_interface__ | {"data": (view.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=view))
