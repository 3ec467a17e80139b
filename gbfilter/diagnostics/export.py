"""A result as a pandas frame, or as ArviZ data."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.diagnostics.record import Record, entries_of
from gbfilter.engine.loop.draws import Draws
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

    time = _time_coordinate(index, {*observed, *draws.posterior, *draws.log_likelihood})
    axes = {
        name: window.axis
        for name, window in windows.items()
        if window[:2] == (0, len(index)) and not isinstance(window, ReadingsWindow)
    }
    own = draws.diagnostics or {}
    timed = {name: 0 for name, x in {**diagnostics, **own}.items() if np.ndim(x)}
    groups = {
        "observed_data": _dataset(observed, (), time, axes),
        "posterior": _dataset(draws.posterior, _SAMPLE, time, axes),
        "posterior_predictive": _dataset(draws.predictive, _SAMPLE, time, axes),
        "log_likelihood": _without_gaps(_dataset(draws.log_likelihood, _SAMPLE, time, axes)),
        "sample_stats": _dataset(sample_stats or {}, _SAMPLE, time, {}),
        "diagnostics": _dataset(diagnostics, (), time, timed).assign(
            _dataset(own, _SAMPLE, time, timed)
        ),
    }
    attrs = {"inference_library": "gbfilter", **attrs}
    groups = {name: data.assign_attrs(attrs) for name, data in groups.items() if data.data_vars}
    if az.__version__.startswith("0."):
        return az.InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def _without_gaps(densities: xr.Dataset) -> xr.Dataset:
    """Only what was observed, since `az.loo` takes every entry for an observation.

    A step or a column that no site has is dropped. A site that still has gaps becomes a list of
    its observed entries, with their old labels as coordinates.
    """
    densities = densities[[name for name, x in densities.items() if x.notnull().any()]]
    for dim in set(densities.dims).difference(_SAMPLE):
        densities = densities.dropna(dim, how="all")
    sites = {}
    for name, site in densities.items():
        if (gaps := site.isnull().all(_SAMPLE)).any():
            listed, found = f"{name}_observation", np.nonzero(~gaps.values)
            labels = {
                f"{listed}_{str(dim).removeprefix(f'{name}_')}": (listed, site[dim].values[rows])
                for dim, rows in zip(gaps.dims, found, strict=True)
            }
            coords = {dim: site[dim] for dim in _SAMPLE} | {listed: np.arange(len(found[0]))}
            site = xr.DataArray(site.values[..., ~gaps.values], coords | labels, (*_SAMPLE, listed))
        sites[name] = site
    return xr.Dataset(sites)


def _time_coordinate(index: pd.Index, sites: Collection[str]) -> tuple[str, pd.Index]:
    """The dimension's name, and its values in a type that netCDF can store."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.MultiIndex):
        index = index.to_flat_index().map(str)
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    name = "time"
    while name in sites:
        name += "_"
    return name, index.rename(name)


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
