"""Split a call on many series into one call for each, as if that series had been passed alone."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.data.columns import axes_of
from gbfilter.data.dates import readings
from gbfilter.data.panels import listed, listed_names, rows_by_series, series_levels
from gbfilter.data.tables import in_pandas
from gbfilter.errors import DataError, suggest

_DEFAULT_NAMES = {"series": "unique_id", "time": "ds", "values": "y"}

Call = tuple[tuple[Any, ...], dict[str, Any]]
"""The positional and the keyword arguments of a model."""

FutureRows = Literal["gaps", "covariates", "ignored"]
"""What the rows after a series' last observation are, if the model is given covariates."""


class Panel(NamedTuple):
    """Many series, each of whose arguments are made when they are asked for."""

    labels: pd.Index
    call: Callable[[int], Call]
    """The arguments of the series at a position."""


class _Columns(NamedTuple):
    """Stands for an argument that one column, or a list of them, will fill."""

    names: Any


@dataclass(frozen=True)
class LongTable:
    """How a table with one row for each series and time feeds a model."""

    series: Hashable
    time: Hashable
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    future_rows: FutureRows = "gaps"

    @classmethod
    def of(
        cls, program: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> "LongTable | None":
        """The layout of the first argument, if that is a long table."""
        columns, rest = _column_names(args[0]) if args else [], dict(kwargs)
        parameters, names = _parameters(program), dict[str, Any](_DEFAULT_NAMES)
        for role in _DEFAULT_NAMES.keys() & kwargs.keys() if columns else ():
            if _names_columns(kwargs[role], columns) or (
                isinstance(kwargs[role], str | list) and role not in parameters
            ):
                names[role] = rest.pop(role)
        if absent := [role for role, name in names.items() if not _names_columns(name, columns)]:
            if len(rest) == len(kwargs) and (len(absent) > 1 or "series" in absent):
                return None
            role, name = absent[0], names[absent[0]]
            raise DataError(
                f"The table has no column {name!r}. Name its column of {role} with `{role}=`. "
                + suggest(name, map(str, columns))
            )

        def filled(value: Any) -> Any:
            if _names_columns(value, columns):
                return _Columns(value)
            for name in value if isinstance(value, list) else ():
                if isinstance(name, str) and name not in columns:
                    raise DataError(
                        f"The table has no column {name!r}. {suggest(name, map(str, columns))} "
                        "Bind a list of words to the model with `functools.partial`."
                    )
            return value

        own = (_Columns(names["values"]), *map(filled, args[1:]))
        rest = {name: filled(value) for name, value in rest.items()}
        taken = {*pd.core.common.flatten(names.values())}
        further = [name for name in columns if name not in taken]
        unset = {k: x for k, x in [*parameters.items()][len(own) :] if k not in rest}
        rest |= {name: _Columns(name) for name in unset if name in further}
        needed = [name for name, is_needed in unset.items() if is_needed and name not in rest]
        if len(needed) == 1 and (further := [name for name in further if name not in rest]):
            rest[needed[0]] = _Columns(further if len(further) > 1 else further[0])
        return cls(names["series"], names["time"], own, rest)

    def split(self, table: Any) -> Panel:
        """The series of a table that is in memory, in the order of their labels."""
        table = in_pandas(table)
        if table[self.series].isna().any():
            raise DataError(f"The column {self.series!r} lacks some labels. Drop those rows.")
        codes, labels = pd.factorize(np.asarray(table[self.series], object), sort=True)
        times = _as_times(pd.Index(table[self.time]))
        order = np.lexsort((pd.factorize(times, sort=True)[0], codes))
        ends = np.searchsorted(codes[order], np.arange(len(labels) + 1))
        wanted = [x.names for x in (*self.args, *self.kwargs.values()) if isinstance(x, _Columns)]
        rows = table[[*dict.fromkeys(pd.core.common.flatten(wanted))]].set_axis(times).take(order)
        labels = pd.Index(labels.tolist(), name=self.series, tupleize_cols=False)
        return Panel(labels, lambda index: self._call(rows.iloc[ends[index] : ends[index + 1]]))

    def _call(self, rows: pd.DataFrame) -> Call:
        def filled(value: Any) -> Any:
            return rows[value.names] if isinstance(value, _Columns) else value

        y, given = filled(self.args[0]), (*self.args[1:], *self.kwargs.values())
        if self.future_rows != "gaps" and any(isinstance(x, _Columns) or axes_of(x) for x in given):
            seen = np.flatnonzero(y.notna().to_numpy().reshape(len(y), -1).any(axis=1))
            y = y.iloc[: seen.max(initial=0) + 1]
            rows = rows.iloc[: len(y)] if self.future_rows == "ignored" else rows
        return (y, *map(filled, self.args[1:])), {
            name: filled(value) for name, value in self.kwargs.items()
        }


def is_dask(table: Any) -> bool:
    """Whether a table is Dask's. This does not import Dask."""
    return nw.dependencies.is_dask_dataframe(table)


def by_first_axis(args: Sequence[Any], kwargs: Mapping[str, Any]) -> Panel:
    """The series of arguments that hold them on a first axis, in a list or by an index level."""
    if not args:
        raise DataError("Pass the series by position, as in `run_many(key, table)`.")
    (labels, first), *others = (_parts(arg, f"argument {i + 1}") for i, arg in enumerate(args))
    labels = pd.RangeIndex(len(first)) if labels is None else labels.to_flat_index()
    if labels.has_duplicates:
        raise DataError(
            f"Several series have the label {labels[labels.duplicated()].tolist()[0]!r}. If this "
            "is a long table, name its columns with `series=`, `time=` and `values=`."
        )
    each = [first]
    for number, (own, parts) in enumerate(others, 2):
        if (
            own is not None
            and (rows := rows_by_series(labels, own, f"argument {number}")) is not None
        ):
            parts = [parts[row] for row in rows]
        if len(parts) != len(labels):
            raise DataError(
                f"There are {len(labels)} series, and argument {number} has values for "
                f"{len(parts)}. Pass the series by position, and only what they share by keyword."
            )
        each.append(parts)
    named = labels.rename(labels.name or "series")
    return Panel(named, lambda index: (tuple(parts[index] for parts in each), dict(kwargs)))


def _parts(value: Any, name: str) -> tuple[pd.Index | None, Sequence[Any]]:
    """One argument's labels of the series, if it has any, and its value for each."""
    if tables := listed(value):
        return listed_names(tables), tables
    value = in_pandas(value)
    if isinstance(value, pd.Series | pd.DataFrame) and (levels := series_levels(value.index)):
        groups = dict(
            iter(value.groupby(level=levels if len(levels) > 1 else levels[0], sort=False))
        )
        labels = pd.Index([*groups], tupleize_cols=False, name=value.index.names[levels[0]])
        return labels, [rows.droplevel(levels).sort_index() for rows in groups.values()]
    if isinstance(value, pd.DataFrame):
        return value.index, [row for _, row in value.iterrows()]
    if not isinstance(value, list | tuple) and not np.ndim(value):
        raise DataError(f"{name.capitalize()} has no axis over the series. Pass it by keyword.")
    labels = value.indexes.get(value.dims[0]) if isinstance(value, xr.DataArray) else None
    if isinstance(value, pd.Series):
        return value.index, value.to_numpy()
    return labels, value


def _column_names(table: Any) -> list[Any]:
    if isinstance(table, pd.DataFrame) or is_dask(table):
        return list(table.columns)
    frame = nw.from_native(table, pass_through=True)
    return frame.collect_schema().names() if isinstance(frame, nw.DataFrame | nw.LazyFrame) else []


def _names_columns(value: Any, columns: list[Any]) -> bool:
    names = value if isinstance(value, list) and value else [value]
    return all(isinstance(name, str) and name in columns for name in names)


def _parameters(program: Callable[..., Any]) -> dict[str, bool]:
    """A model's arguments by name, and whether each must be given."""
    with suppress(TypeError, ValueError):
        bound = getattr(program, "keywords", {})
        return {
            name: x.default is x.empty
            for name, x in inspect.signature(program).parameters.items()
            if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD) and name not in bound
        }
    return {}


def _as_times(column: pd.Index) -> pd.Index:
    """A column of times in a form that sorts. Text is read as dates."""
    if column.hasnans:
        raise DataError(f"The column {column.name!r} lacks some times. Drop those rows.")
    if column.dtype.kind in "iufmM" or isinstance(column, pd.PeriodIndex):
        return column
    codes, unique = column.factorize()
    if len(found := readings(unique)) != 1:
        raise DataError(
            f"The column {column.name!r} holds values such as {unique[0]!r}, which are no times or "
            "can be read in two ways. Convert it, as with `pd.to_datetime(..., format=...)`."
        )
    return found[0].take(codes).rename(column.name)
