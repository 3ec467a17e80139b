"""A result as a pandas frame, or as ArviZ data."""

import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.diagnostics.results.record import Record, entries_of
from gbfilter.engine.passes.draws import Draws
from gbfilter.program.sites import ReadingsWindow, Window

_SAMPLE = ("chain", "draw")


def to_frame(record: Record) -> pd.DataFrame:
    """The step's sites, the data, its forecasts and the diagnostics, one row a step."""
    latent = [name for name in record.mean if name in record._windows.keys() - record.observed]
    filled = [
        name for name in record.observed if name in record.mean and record._kind == "smoothed"
    ]
    columns: list[tuple[str, np.ndarray]] = []
    for names, sources in (
        (latent, {"_mean": record.mean, "_std": record.std}),
        (
            list(record.observed),
            {
                "": record.observed,
                "_predicted_mean": record.predicted_mean,
                "_predicted_std": record.predicted_std,
            },
        ),
        (filled, {"_mean": record.mean, "_std": record.std}),
    ):
        tables = [
            [(label + suffix, x) for name in names for label, x in record._entries(arrays, name)]
            for suffix, arrays in sources.items()
        ]
        columns += [column for group in zip(*tables, strict=True) for column in group]
    columns += entries_of(record.diagnostics)
    labels, values = zip(*columns, strict=True)
    return pd.DataFrame(np.column_stack(values), index=record.time, columns=list(labels))


def to_arviz(record: Record, draws: Draws) -> Any:
    """Independent draws, with the data and the diagnostics."""
    draws = draws._replace(
        posterior={name: draws.posterior[name] for name in record.mean if name in draws.posterior},
        predictive={name: draws.predictive[name] for name in record.observed},
    )
    attrs = {
        "method": record._method,
        "draws": "per-step marginals" if record._kind == "filtered" else "joint paths",
    }
    return arviz_data(
        draws, record.observed, record.time, record._windows, attrs, diagnostics=record.diagnostics
    )


def arviz_data(
    draws: Draws,
    observed: Mapping[str, np.ndarray],
    index: pd.Index,
    windows: Mapping[str, Window],
    attrs: Mapping[str, Any],
    *,
    diagnostics: Mapping[str, np.ndarray],
    sample_stats: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """The installed ArviZ's container, from `draws` and `sample_stats` by chain and draw.

    A site has the dimension of time if it exists at every step. The `diagnostics` are the same for
    all draws, and each is one number or an array over time; those in `draws` are each draw's own.
    """
    import arviz as az  # slow to import

    names = _stored_names({*observed, *draws.posterior, *draws.log_likelihood})
    observed, posterior, predictive, densities = (
        {names[name]: x for name, x in sites.items()} for sites in (observed, *draws[:3])
    )
    time = _time_coordinate(index, names.values())
    axes = {
        names.get(name, name): window.axis
        for name, window in windows.items()
        if window[:2] == (0, len(index)) and not isinstance(window, ReadingsWindow)
    }
    own = draws.diagnostics or {}
    timed = {name: 0 for name, x in {**diagnostics, **own}.items() if np.ndim(x)}
    groups = {
        "observed_data": _dataset(observed, (), time, axes),
        "posterior": _dataset(posterior, _SAMPLE, time, axes),
        "posterior_predictive": _dataset(predictive, _SAMPLE, time, axes),
        "log_likelihood": _dataset(densities, _SAMPLE, time, axes),
        "sample_stats": _dataset(sample_stats or {}, _SAMPLE, time, {}),
        "diagnostics": _dataset(diagnostics, (), time, timed).assign(
            _dataset(own, _SAMPLE, time, timed)
        ),
    }
    groups |= _without_gaps(groups)
    attrs = {"inference_library": "gbfilter", **attrs}
    if renamed := {name: stored for name, stored in names.items() if stored != name}:
        attrs["renamed"] = json.dumps(renamed)
    groups = {name: data.assign_attrs(attrs) for name, data in groups.items() if data.data_vars}
    if az.__version__.startswith("0."):
        return az.InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _stored_names(names: Iterable[str]) -> dict[str, str]:
    """What each site is called in the container. A `DataTree` takes a slash for a path."""
    import arviz as az

    found = {name: name for name in sorted(names)}
    for name in found:
        if "/" in name and not az.__version__.startswith("0."):
            stored = name.replace("/", ".")
            while stored in found.values():
                stored += "_"
            found[name] = stored
    return found


def _without_gaps(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The groups that cross-validation pairs up, with only what was observed.

    ArviZ takes every entry for an observation. A step or a column that no site has is dropped. A
    site that still has gaps becomes a list of its observed entries, with their old labels as
    coordinates. The draws for all entries, gaps too, are then in `predictions`.
    """
    densities = groups["log_likelihood"]
    scored = [name for name, x in densities.items() if x.notnull().any()]
    densities = densities[scored]
    present = densities.notnull().any(_SAMPLE) if scored else xr.Dataset()
    if all(x.all() for x in present.values()):
        return {"log_likelihood": densities}
    anything = groups["observed_data"].notnull().assign(present)
    rows = {
        dim: np.logical_or.reduce(
            [x.any(set(x.dims) - {dim}).values for x in anything.values() if dim in x.dims]
        )
        for dim in present.dims
    }
    present, found = present.isel(rows), {"predictions": groups["posterior_predictive"]}
    for group in ("observed_data", "posterior_predictive", "log_likelihood"):
        data = densities if group == "log_likelihood" else groups[group]
        sites = data.isel(rows, missing_dims="ignore").items()
        found[group] = xr.Dataset({name: _listed(x, present.get(name)) for name, x in sites})
    return found


def _listed(site: xr.DataArray, present: xr.DataArray | None) -> xr.DataArray:
    """A site as a list of the entries that are present, unless all are."""
    if present is None or present.all():
        return site
    listed = f"{site.name}_observation"
    rows = dict(zip(present.dims, np.nonzero(present.values), strict=True))
    labels = {dim: f"{listed}_{str(dim).removeprefix(f'{site.name}_')}" for dim in rows}
    site = site.isel({dim: xr.Variable(listed, x) for dim, x in rows.items()}).rename(labels)
    return site.assign_coords({listed: np.arange(site.sizes[listed])})


def _time_coordinate(index: pd.Index, sites: Collection[str]) -> tuple[str, pd.Index]:
    """The dimension's name, and its values in a type that netCDF can store."""
    if not isinstance(index.dtype, np.dtype) or index.dtype.kind == "O":
        index = _storable(index)
    name = "time"
    while name in sites:
        name += "_"
    return name, index.rename(name)


def _storable(index: pd.Index) -> pd.Index:
    """An index of objects, or of one of pandas' own types, as numbers, dates or else text."""
    if isinstance(index, xr.CFTimeIndex):
        return index
    plain = pd.Index(list(index), tupleize_cols=False)
    if isinstance(plain, pd.PeriodIndex):
        return plain.to_timestamp()
    if plain.inferred_type in ("date", "datetime", "datetime64"):
        return pd.to_datetime(plain, utc=True).tz_convert(None)
    return plain if plain.dtype.kind in "iufm" else pd.Index(map(str, index), dtype=object)


def _dataset(
    arrays: Mapping[str, np.ndarray],
    leading: tuple[str, ...],
    time: tuple[str, pd.Index],
    time_axes: Mapping[str, int | None],
) -> xr.Dataset:
    variables = {}
    for name, array in arrays.items():
        axis = time_axes.get(name)
        dims = [f"{name}_dim_{i}" for i in range(array.ndim - len(leading) - (axis is not None))]
        if axis is not None:
            dims.insert(axis, time[0])
        variables[name] = ((*leading, *dims), array)
    data = xr.Dataset(variables)
    coords = {dim: time[1] if dim == time[0] else np.arange(n) for dim, n in data.sizes.items()}
    return data.assign_coords(coords)
