"""A result as a pandas frame, or as ArviZ data."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.diagnostics.record import Record, entries_of
from gbfilter.engine.outputs import Draws
from gbfilter.program.sites import Window


def to_frame(record: Record) -> pd.DataFrame:
    """The step's sites, the data, its forecasts and the diagnostics, one row a step."""
    latent = [name for name in record.mean if name in record._windows.keys() - record.observed]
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
    ):
        tables = [
            [(label + suffix, x) for name in names for label, x in record._entries(arrays, name)]
            for suffix, arrays in sources.items()
        ]
        columns += [column for group in zip(*tables, strict=True) for column in group]
    columns += entries_of(record.diagnostics)
    labels, values = zip(*columns, strict=True)
    return pd.DataFrame(np.column_stack(values), index=record.time, columns=list(labels))


def to_arviz(record: Record, draws: Draws, num_draws: int) -> Any:
    """Independent draws, with the data and the diagnostics."""
    chains = max((len(x) for x in (draws.posterior | draws.predictive).values()), default=1)
    diagnostics = {
        name: np.broadcast_to(x, (chains, num_draws, *x.shape))
        for name, x in record.diagnostics.items()
    }
    sampled = {
        "posterior": {
            name: draws.posterior[name] for name in record.mean if name in draws.posterior
        },
        "posterior_predictive": {name: draws.predictive[name] for name in record.observed},
        "log_likelihood": {score_name(record.observed): diagnostics.pop("log_predictive")},
        "sample_stats": diagnostics,
    }
    attrs = {
        "method": record._method,
        "draws": "per-step marginals" if record._kind == "filtered" else "joint paths",
    }
    return arviz_data(sampled, record.observed, record.time, record._windows, attrs)


def score_name(observed: Collection[str]) -> str:
    """The name of the one-step log densities."""
    return next(iter(observed)) if len(observed) == 1 else "joint"


def arviz_data(
    sampled: Mapping[str, Mapping[str, np.ndarray]],
    observed: Mapping[str, np.ndarray],
    index: pd.Index,
    windows: Mapping[str, Window],
    attrs: Mapping[str, Any],
) -> Any:
    """The installed ArviZ's container. `sampled` holds groups of arrays by chain and draw.

    A site has the dimension of time if it exists at every step.
    """
    import arviz as az  # slow to import

    time = _time_coordinate(index, {*observed, *sampled["posterior"]})
    axes = {name: w.axis for name, w in windows.items() if w[:2] == (0, len(index))}
    groups = {"observed_data": _dataset(observed, (), time, axes)}
    for group, arrays in sampled.items():
        own = (
            axes
            if group.startswith("posterior")
            else {n: 0 for n, x in arrays.items() if x.ndim > 2}
        )
        groups[group] = _dataset(arrays, ("chain", "draw"), time, own)
    attrs = {"inference_library": "gbfilter", **attrs}
    groups = {name: data.assign_attrs(attrs) for name, data in groups.items() if data.data_vars}
    if az.__version__.startswith("0."):
        return az.InferenceData(attrs=attrs, **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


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
