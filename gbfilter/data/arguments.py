"""Turn whatever a user passes into arrays, and remember its labels."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.data.columns import Names, taken
from gbfilter.data.history import History
from gbfilter.data.labels import Labelled, column_names, labels_of
from gbfilter.data.tables import NotNumericError, as_pandas, numbers_of
from gbfilter.errors import DataError
from gbfilter.runtime.random_keys import is_key

_ARRAYS = (np.ndarray, jax.Array, xr.DataArray)
_TABLES = (pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


class Arguments(NamedTuple):
    """A call's arguments, with arrays for data."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    labelled: tuple[Labelled, ...]
    original: tuple[Sequence[Any], Mapping[str, Any]]
    horizon: int = 0
    """The number of steps with no data to add after the scan's own."""
    history: History = History()
    """The labels of the data before this call's, in a stream."""
    not_numeric: NotNumericError | None = None
    """The error for an argument that was left as it came, should the model use it as numbers."""
    traces: dict[Any, Any] | None = None
    """What running the program has given in this call, so that it need not run again."""
    moves: tuple[tuple[str, int, np.ndarray], ...] = ()
    """The name, the axis and the entries of each selection that `with_entries` has made."""

    @property
    def columns(self) -> dict[str, Names]:
        """The column names of each argument, for a fit to remember."""
        return self.history.columns_with(self.labelled)

    @property
    def column_names(self) -> list[Names]:
        """Those of each table, in this call or before it."""
        return [*column_names(self.labelled).values(), *(self.history.columns or {}).values()]


def convert_call(
    args: Sequence[Any], kwargs: Mapping[str, Any], history: History | None = None
) -> Arguments:
    """Convert the data among a model's arguments, and leave all else as it is."""
    history = history or History()
    if history.columns:
        args, kwargs = map_named(history.in_earlier_order, args, kwargs)
    labelled: list[Labelled] = []
    errors: list[NotNumericError] = []

    def one(value: Any, name: str) -> Any:
        table = value
        try:
            converted = numbers = numbers_of(table, name)
        except NotNumericError as error:  # the model may use other columns, or these as labels
            if isinstance(value, list):  # it is mostly numbers, so it was meant as data
                raise
            errors.append(error)
            converted = value
            table = table.select_dtypes(["number", "bool"]) if hasattr(table, "columns") else None
            numbers = numbers_of(() if table is None else table, name)
        if labels := labels_of(table, name, numbers):
            labelled.append(labels)
        return converted

    arguments = Arguments(
        tuple(_map_data(one, arg, f"argument {i + 1}") for i, arg in enumerate(args)),
        {name: _map_data(one, arg, f"argument {name!r}") for name, arg in kwargs.items()},
        tuple(labelled),
        (args, kwargs),
        history=history,
        not_numeric=next(iter(errors), None),
        traces={},
    )
    history.check_columns(labelled)
    return arguments


def map_named(
    fn: Callable[[str, Any], Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """Call `fn(its name, leaf)` on each leaf of a call's arguments."""

    def each(name: str, tree: Any) -> Any:
        return jax.tree.map_with_path(
            lambda path, leaf: fn(name + jax.tree_util.keystr(path), leaf),
            tree,
            is_leaf=lambda x: isinstance(x, list) and bool(x) and np.isscalar(x[0]),
        )

    return (
        tuple(each(f"argument {i + 1}", arg) for i, arg in enumerate(args)),
        {name: each(f"argument {name!r}", arg) for name, arg in kwargs.items()},
    )


def with_entries(
    arguments: Arguments, name: str, axis: int, numbers: np.ndarray, index: pd.Index | None = None
) -> Arguments:
    """The arguments, with only these rows or columns of a labelled one. -1 stands for NaN.

    The rows keep their labels unless a new `index` is given.
    """
    (old,) = (x for x in arguments.labelled if x.name == name)
    new = old._replace(values=taken(old.values, axis, numbers))
    if axis == 0:
        new = new._replace(index=old.index[numbers] if index is None else index)
    elif axis == 1 and old.columns is not None:
        new = new._replace(columns=old.columns[numbers])

    def take(own: str, leaf: Any) -> Any:
        if own != name:
            return leaf
        return new.values if leaf is old.values else taken(as_pandas(leaf), axis, numbers, index)

    args, kwargs = map_named(take, arguments.args, arguments.kwargs)
    return arguments._replace(
        args=args,
        kwargs=kwargs,
        labelled=tuple(new if x is old else x for x in arguments.labelled),
        original=map_named(take, *arguments.original),
        moves=(*arguments.moves, (name, axis, numbers)),
    )


def convert_params(params: Mapping[str, Any]) -> dict[str, Any]:
    """Float arrays, so that `1`, `1.0` and `np.float32(1)` all run the same compiled code."""

    def leaf(path: Any, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer):
            return value
        return numbers_of(value, f"`params{jax.tree_util.keystr(path)}`").astype(float)

    converted = convert(dict(params), "params")
    return jax.tree.map_with_path(leaf, converted, is_leaf=lambda x: x is None)


def convert(tree: Any, name: str) -> Any:
    """Make each array-like in a pytree a NumPy array of its own, with NaN where it is missing."""
    return _map_data(numbers_of, tree, name)


def _map_data(fn: Callable[[Any, str], Any], tree: Any, name: str) -> Any:
    """Call `fn(data, its name)` on each array, table or list of numbers in a pytree."""

    def leaf(path: Any, value: Any) -> Any:
        if isinstance(value, jax.core.Tracer) or is_key(value):
            return value
        if isinstance(value, list):
            if any(isinstance(item, jax.core.Tracer) for item in jax.tree.leaves(value)):
                return jnp.asarray(value)
        elif not (isinstance(value, _ARRAYS) or isinstance(value := as_pandas(value), _TABLES)):
            return float(value) if isinstance(value, np.floating) else value
        return fn(value, name + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(
        leaf, tree, is_leaf=lambda x: isinstance(x, list) and _holds_numbers(x)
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
    stray = sum(isinstance(item, str) for item in items)  # as "n/a", for `numbers_of` to report
    return numbers + stray == len(items) and numbers >= stray + bool(stray)


def series_count(arguments: Arguments) -> int:
    """The length of the first axis, which all positional arguments must share."""
    leaves = jax.tree.leaves(arguments.args)
    kinds = (np.asarray(leaf).dtype.kind for leaf in leaves if not isinstance(leaf, jax.Array))
    if arguments.not_numeric and any(kind not in "biufc" for kind in kinds):
        raise arguments.not_numeric
    shapes = [np.shape(leaf) for leaf in leaves]
    if len({shape[:1] for shape in shapes}) != 1 or max(map(len, shapes)) < 2 or not shapes[0][0]:
        raise DataError(
            f"Each positional argument needs a first axis over the series; got shapes {shapes}. "
            "Pad short series with NaN, or cut a long one with `reshape`. Pass the series by "
            "position, and only what they share by keyword."
        )
    return shapes[0][0]
