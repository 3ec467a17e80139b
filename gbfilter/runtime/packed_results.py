"""Fetch a small call's many results as one array of each type, as each fetch has a fixed cost."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gbfilter.runtime.compiling import executable
from gbfilter.runtime.precision import own_settings, working_precision


class Packed:
    """A jitted function, compiled for arguments like these. It returns NumPy arrays."""

    def __init__(self, fn: Any, *args: Any) -> None:
        with working_precision():
            self._compiled = executable(_packed, *args, fn=fn)
            types, self._tree = jax.tree.flatten(jax.eval_shape(fn, *args))
        ends = {
            name: itertools.accumulate(x.size for x in group)
            for name, group in _by_type(types).items()
        }
        stops = [next(ends[x.dtype.name]) for x in types]
        self._places = [
            (x.dtype.name, slice(stop - x.size, stop), x.shape)
            for x, stop in zip(types, stops, strict=True)
        ]

    def __call__(self, *args: Any) -> Any:
        with own_settings():
            flat = {name: np.array(x) for name, x in self._compiled(*args).items()}
        return jax.tree.unflatten(
            self._tree, [flat[name][span].reshape(shape)[()] for name, span, shape in self._places]
        )


@partial(jax.jit, static_argnames="fn")
def _packed(*args: Any, fn: Any) -> dict[str, jax.Array]:
    groups = _by_type(jax.tree.leaves(fn(*args)))
    return {name: jnp.concatenate([x.ravel() for x in group]) for name, group in groups.items()}


def _by_type(arrays: list[Any]) -> dict[str, list[Any]]:
    names = sorted({x.dtype.name for x in arrays})
    return {name: [x for x in arrays if x.dtype.name == name] for name in names}
