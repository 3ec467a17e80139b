"""Run a model's callbacks in the precision in which the model was read."""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
from jax._src.interpreters import mlir

from gbfilter.compat.overrides import Override


def _in_float64(callback: Any, *args: Any) -> Any:
    with jax.enable_x64(True):
        return callback(*args)


def _added(original: Any, context: Any, callback: Any) -> Any:
    return original(context, partial(_in_float64, callback))


_override = Override(mlir.ModuleContext, "add_host_callback", _added)


def float64_callbacks() -> AbstractContextManager[None]:
    """A scope for lowering. XLA calls back on a thread of its own, where `enable_x64` is off."""
    return _override.scope()
