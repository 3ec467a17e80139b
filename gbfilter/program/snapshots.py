"""Tell whether a program, or anything that it can read, has changed, without running it.

Whatever cannot be looked into, such as an object of the user's own class, gives no snapshot at all.
"""

import dis
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
from numpyro.distributions import Distribution

_LIBRARIES = {"builtins", "functools", "gbfilter", "jax", "jaxlib", "math", "numpy", "numpyro"}
# Through these names a library's function can reach something that is not in the snapshot.
_OPEN_ENDED = {"eval", "exec", "globals", "vars", "__import__", "input", "open", "print", "random"}
_OPEN_ENDED |= {"load", "loadtxt", "genfromtxt", "fromfile", "memmap", "config", "datetime64"}
_CONSTANTS = {type(None), bool, int, float, complex, str, bytes, range}
_MOST_BYTES = 1 << 20


class _OpaqueError(Exception):
    """Something that the program reads could change unseen."""


class _ByIdentity:
    """Equal for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def snapshot(program: Any) -> Any:
    """A value that compares equal for as long as the program means the same; or None."""
    try:
        hash(found := _snapshot_value(program, set()))
    except (_OpaqueError, RecursionError, TypeError, ValueError):  # or a closure's cell is empty
        return None
    return found


def _snapshot_value(value: Any, visited: set[FunctionType]) -> Any:
    kind = type(value)
    if kind in _CONSTANTS:
        return kind, repr(value)  # so that 0 is not −0, and NaN is NaN
    is_array = kind is np.ndarray or isinstance(value, np.generic)
    if is_array and not value.dtype.hasobject and value.nbytes <= _MOST_BYTES:
        return kind, value.dtype, value.shape, value.tobytes()
    if kind in (tuple, list):
        return kind, *(_snapshot_value(item, visited) for item in value)
    if kind is dict:
        return kind, _snapshot_value([*value.items()], visited)
    if kind is partial:
        return kind, _snapshot_value((value.func, value.args, value.keywords), visited)
    if kind is MethodType:
        return kind, _snapshot_value((value.__func__, value.__self__), visited)
    if kind is FunctionType:
        return _snapshot_function(value, visited)
    if isinstance(value, Distribution) and _in_library(kind.__module__):
        leaves, tree = jax.tree.flatten(value)
        return tree, _snapshot_value(leaves, visited)
    name = value.__module__ if isinstance(value, type) else ""
    name = value.__name__ if kind is ModuleType else name
    if isinstance(value, jax.Array | np.ufunc | jax.numpy.ufunc) or _in_library(name):
        return _ByIdentity(value)
    raise _OpaqueError


def _snapshot_function(function: FunctionType, visited: set[FunctionType]) -> Any:
    if function in visited:
        return _ByIdentity(function)
    visited.add(function)
    scope = function.__globals__
    # A library's function may still close over the user's values, as a decorator's does.
    names = () if _in_library(scope.get("__name__", "")) else _names_read(function.__code__)
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = [cells, function.__defaults__, function.__kwdefaults__, vars(function)]
    if not (any(parts) or names):
        return _ByIdentity(function.__code__)
    return _ByIdentity(function.__code__), _snapshot_value(
        [*parts, *map(scope.get, names)], visited
    )


@lru_cache(maxsize=256)
def _names_read(code: CodeType) -> tuple[str, ...]:
    """The global names that some code reads, in the functions that it defines too."""
    steps = [*dis.get_instructions(code)]
    if _OPEN_ENDED.intersection(code.co_names) or any(x.opname == "IMPORT_NAME" for x in steps):
        raise _OpaqueError
    inner = (_names_read(x) for x in code.co_consts if isinstance(x, CodeType))
    own = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return tuple(sorted(own.union(*inner)))


def _in_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
