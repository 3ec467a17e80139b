"""Turn whatever a user passes into arrays, and remember its time index."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.data.labels import Labelled, labels_of
from gbfilter.errors import DataError
from gbfilter.runtime.random_keys import is_key

_LABELLED = (pd.Series, pd.DataFrame, xr.DataArray)
_ARRAY_LIKE = (*_LABELLED, pd.Index, pd.api.extensions.ExtensionArray, np.ndarray)


class Arguments(NamedTuple):
    """A call's arguments, with arrays for data."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    labelled: tuple[Labelled, ...]
    original: tuple[Sequence[Any], Mapping[str, Any]]
    horizon: int = 0
    """The number of steps with no data to add after the scan's own."""


def convert_call(args: Sequence[Any], kwargs: Mapping[str, Any]) -> Arguments:
    """Convert the data among a model's arguments, and leave all else as it is."""
    labelled: list[Labelled] = []
    return Arguments(
        tuple(convert(arg, f"argument {i + 1}", labelled) for i, arg in enumerate(args)),
        {name: convert(arg, f"argument {name!r}", labelled) for name, arg in kwargs.items()},
        tuple(labelled),
        (args, kwargs),
    )


def convert_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Float arrays, so that `1`, `1.0` and `np.float32(1)` all run the same compiled code."""

    def leaf(path: Any, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        return _numeric(value, f"`params{jax.tree_util.keystr(path)}`").astype(float)

    return jax.tree.map_with_path(
        leaf, convert(dict(params), "params"), is_leaf=lambda x: x is None
    )


def convert(tree: Any, name: str, labelled: list[Labelled] | None = None) -> Any:
    """Make each array-like in a pytree a NumPy array of its own, with NaN where it is missing."""

    def leaf(path: Any, value: Any) -> Any:
        label = name + jax.tree_util.keystr(path)
        if isinstance(value, jax.core.Tracer) or is_key(value):
            return value
        if isinstance(value, list) and _holds_numbers(value):
            if any(isinstance(item, jax.core.Tracer) for item in jax.tree.leaves(value)):
                return jnp.asarray(value)
        elif not isinstance(value, (*_ARRAY_LIKE, jax.Array)):
            return float(value) if isinstance(value, np.floating) else value
        array = _numeric(value, label)
        if labelled is not None and (labels := labels_of(value, label, array)):
            labelled.append(labels)
        return array

    return jax.tree.map_with_path(
        leaf, tree, is_leaf=lambda value: isinstance(value, list) and _holds_numbers(value)
    )


def as_array(value: Any, name: str) -> jax.Array:
    """Data that reached the program by another way than its arguments."""
    return jnp.asarray(convert(value, name))


def _holds_numbers(items: Sequence[Any]) -> bool:
    """Whether a list is data: numbers and gaps, or rows of them that all have one length."""
    rows = [item for item in items if isinstance(item, list | tuple) or np.ndim(item) > 0]
    if rows:
        same_length = len(rows) == len(items) and len({len(row) for row in rows}) == 1
        return same_length and all(hasattr(row, "shape") or _holds_numbers(row) for row in rows)
    scalars = (int, float, np.number, np.bool_, np.ndarray, jax.Array, type(None), type(pd.NA))
    numbers = sum(isinstance(item, scalars) for item in items)
    stray = sum(isinstance(item, str) for item in items)  # such as "n/a", for `_numeric` to report
    return numbers + stray == len(items) and numbers >= stray + bool(stray)


def _numeric(value: Any, name: str) -> np.ndarray:
    if isinstance(value, list) and any(isinstance(row, np.ma.MaskedArray) for row in value):
        value = [_numeric(row, name) for row in value]
    array = np.array(value)  # a copy, so that a result does not change with the caller's array
    if array.dtype.kind == "O":
        missing = pd.isna(array)
        if all(isinstance(x, Real | Decimal | np.bool_) for x in array[~missing]):
            array = np.where(missing, np.nan, array).astype(float)
    if array.dtype.kind not in "biufc":
        columns = (
            value.select_dtypes(exclude=["number", "bool"]) if hasattr(value, "columns") else ()
        )
        where = f"columns {list(columns)}" if len(columns) else f"values of type {array.dtype}"
        raise DataError(
            f"{name[0].upper()}{name[1:]} is not numeric: it has {where}. Convert text with "
            "`pd.to_numeric`, and put dates in the index or turn them into numbers."
        )
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, array.astype(float))
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


def series_count(arguments: Arguments) -> int:
    """The length of the first axis, which all positional arguments must share."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(arguments.args)]
    if len({shape[:1] for shape in shapes}) != 1 or max(map(len, shapes)) < 2 or not shapes[0][0]:
        raise DataError(
            f"Each positional argument needs a first axis over the series; got shapes {shapes}. "
            "Pad short series with NaN, or cut a long one with `reshape`. Pass the series by "
            "position, and only what they share by keyword."
        )
    return shapes[0][0]
