"""Check the arguments and the results of a scan, and settle the types of its carry."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.errors import DataError, ModelError

SCAN_TEMPLATE = """\
    def step(state, y_t):
        state = numpyro.sample("state", dist.Normal(state, 1.0))
        numpyro.sample("y", dist.Normal(state, 1.0), obs=y_t)
        return state, None

    numpyro.contrib.control_flow.scan(step, 0.0, y)"""


def widen(leaf: Array) -> Array:
    """Floats in the working precision, whatever the program's own arrays were made in."""
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def promote(leaf: Array, other: Array) -> Array:
    """`leaf`, in a type that can hold `other` too."""
    if leaf.dtype == other.dtype:
        return leaf
    return widen(leaf.astype(jnp.promote_types(leaf.dtype, other.dtype)))


def next_carry(returned: Any, tree: Any, paths: Sequence[tuple[Any, Any]]) -> list[Array]:
    """The leaves of the carry that a step returned, if it is like the one that it took."""
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise ModelError("The step must return a pair: `return carry, None`.")
    leaves, new_tree = jax.tree.flatten(returned[0])
    if new_tree != tree:
        raise ModelError(f"The step takes a carry like {tree} and must not return {new_tree}.")
    for (path, old), new in zip(paths, leaves, strict=True):
        if jnp.shape(old) != jnp.shape(new):
            raise ModelError(
                f"`carry{jax.tree_util.keystr(path)}` starts with shape {jnp.shape(old)}, and the "
                f"step returns it with shape {jnp.shape(new)}. Make the two the same."
            )
    return [jnp.asarray(leaf) for leaf in leaves]


def scan_length(xs: Any, length: int | None) -> int:
    """The number of steps, if all the arrays agree on one."""
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(xs)]
    if () in shapes:
        raise DataError(
            "The scan is given a single number or string, or a tuple of them. Pass a list or an "
            "array of numbers, with time as its first axis."
        )
    lengths = {shape[0] for shape in shapes} | ({int(length)} if length is not None else set())
    if not lengths:
        raise DataError("The scan has neither data nor a `length`. Pass the model its data.")
    if len(lengths) > 1:
        raise DataError(
            f"The scan's arrays and `length` disagree on the number of steps: {sorted(lengths)}. "
            "Give every series one row a step, with NaN for missing observations."
        )
    if 0 in lengths:
        raise DataError("The data is empty: the scan has no steps. Pass at least one row.")
    return lengths.pop()
