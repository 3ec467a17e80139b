"""Match the columns of tables, and the entries of labelled vectors, by their names."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.errors import warn

Names = tuple[str, ...]


def names_of(labels: Iterable[Any]) -> Names:
    """Labels as text, which is how a checkpoint stores them."""
    return tuple(map(str, labels))


def is_numbering(labels: Sequence[Any] | pd.Index) -> bool:
    """Whether labels are only the numbers that pandas gives by default."""
    if isinstance(labels, pd.Index):
        return labels.equals(pd.RangeIndex(len(labels)))
    return all(str(label) == str(number) for number, label in enumerate(labels))


def axes_of(value: Any) -> tuple[pd.Index | None, ...]:
    """The labels along each axis of a pandas or xarray object. Anything else has no axes."""
    if isinstance(value, xr.DataArray):
        return tuple(value.indexes.get(dim) for dim in value.dims)
    return tuple(value.axes) if isinstance(value, pd.Series | pd.DataFrame) else ()


def taken(value: Any, axis: int, numbers: np.ndarray, labels: pd.Index | None = None) -> Any:
    """These entries along an axis of an array or a table, with NaN for -1, and under new labels."""
    absent = numbers < 0
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = value.axes[axis][numbers] if labels is None else labels
        numbered = value.set_axis(pd.RangeIndex(value.shape[axis]), axis=axis)
        return numbered.reindex(numbers, axis=axis).set_axis(labels, axis=axis)
    found = value[(*axis * [slice(None)], numbers)]
    if absent.any():
        blank = np.where(absent, np.nan, 0.0).reshape(-1, *(value.ndim - axis - 1) * [1])
        found = found + blank
    if isinstance(value, xr.DataArray) and labels is not None and labels.nlevels == 1:
        return found.assign_coords({value.dims[axis]: labels.rename(value.dims[axis])})
    return found


def order_like(now: Names, wanted: Names) -> np.ndarray | None:
    """The order of `now` in which the names that it shares with `wanted` follow that.

    Its other names keep their places. None if nothing would move, or if a name repeats.
    """
    places, shared = {name: place for place, name in enumerate(now)}, set(now) & set(wanted)
    moved = [places[name] for name in wanted if name in shared]
    if len(places) < len(now) or len(moved) > len(shared) or moved == sorted(moved):
        return None
    order = np.arange(len(now))
    order[sorted(moved)] = moved
    return order


def order_by_columns(labels: pd.Index, tables: Iterable[Names], subject: str) -> np.ndarray | None:
    """The order in which a vector's labels follow the columns that they name, if that is another.

    Text may name only some of the columns, or more things than those, such as an intercept.
    """
    now, is_text = names_of(labels), labels.inferred_type == "string"
    columns = max(tables, key=lambda x: (len({*x} & {*now}), -len(x)), default=())
    own, theirs = set(now), set(columns)
    if own == theirs or (is_text and (own < theirs or own > theirs)):
        return order_like(now, columns)
    if is_text and own & theirs and len(now) == len(columns):
        warn(
            f"The labels of {subject} are {list(now)}, and the columns are {list(columns)}. They "
            "were paired by position. Give them the same names."
        )
    return None


class ParamLabels(NamedTuple):
    """The labels that came with a filter's `params`."""

    axes: Mapping[str, tuple[pd.Index | None, ...]]
    """Those along each axis of each value that had any."""
    columns: Mapping[str, Names]
    """The column names of each argument that the values were fitted to."""
    coefficients: frozenset[str] = frozenset()
    """The coefficients that the fit integrated out, and that the values therefore leave out."""

    @classmethod
    def of(cls, params: Any) -> "ParamLabels":
        """Those of a user's `params`, which may be the result of a fit."""
        params = {} if params is None else params
        axes = {name: found for name, x in dict(params).items() if (found := axes_of(x))}
        if not hasattr(type(params), "_columns"):
            return cls(axes, {})
        return cls(axes, dict(params._columns), params._coefficients)

    def after_fit(self, estimate: Any) -> "ParamLabels":
        """These axes' labels, with what a fit remembers of its data."""
        return ParamLabels.of(estimate)._replace(axes=self.axes)

    def without(self, names: Iterable[str]) -> "ParamLabels":
        """The labels once these parameters have been given plain arrays."""
        return self._replace(axes={name: self.axes[name] for name in self.axes.keys() - {*names}})

    def reordered(self, params: Mapping[str, Any], tables: Sequence[Names]) -> dict[str, Any]:
        """The values whose labels are some table's columns in another order, put in its order."""
        moved: dict[str, Any] = {}
        for name, axes in self.axes.items():
            for axis, labels in enumerate(axes):
                if labels is None:
                    continue
                if (order := order_by_columns(labels, tables, f"params[{name!r}]")) is not None:
                    moved[name] = moved.get(name, params[name]).take(order, axis)
        return moved


NO_LABELS = ParamLabels({}, {})


def warn_of_own_order(subjects: Iterable[str]) -> None:
    """Say that labelled values were not put in the order of the columns that they name."""
    warn(
        f"The labels of {' and '.join(subjects)} are in another order than the columns that they "
        "name. The model reads the tables itself, and may choose its own order, so nothing was "
        "moved. Put the labels and the columns in the order that the model uses."
    )
