"""A result as a pandas frame, or as ArviZ data."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gbfilter.diagnostics.record import Record, entries_of
from gbfilter.engine.outputs import Draws


def to_frame(record: Record) -> pd.DataFrame:
    """The step's sites, the data, its forecasts and the diagnostics, one row a step."""
    latent = [name for name in record.mean if name not in record._static]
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
            [(label + suffix, x) for label, x in entries_of({name: arrays[name] for name in names})]
            for suffix, arrays in sources.items()
        ]
        columns += [column for group in zip(*tables, strict=True) for column in group]
    columns += entries_of(record.diagnostics)
    labels, values = zip(*columns, strict=True)
    return pd.DataFrame(np.column_stack(values), index=record.time, columns=list(labels))


def to_arviz(record: Record, draws: Draws, num_draws: int) -> Any:
    """One chain of independent draws, with the data and the diagnostics."""
    import arviz as az  # slow to import

    def each_draw(array: np.ndarray) -> np.ndarray:
        return np.broadcast_to(array, (num_draws, *array.shape))

    diagnostics = {name: each_draw(x) for name, x in record.diagnostics.items()}
    score = next(iter(record.observed)) if len(record.observed) == 1 else "joint"
    sampled = {
        "posterior": {name: draws.posterior[name] for name in record.mean},
        "posterior_predictive": {name: draws.predictive[name] for name in record.observed},
        "log_likelihood": {score: diagnostics.pop("log_predictive")},
        "sample_stats": diagnostics,
    }
    time = _time_coordinate(record)
    groups = {
        group: _dataset(
            {n: x[None] for n, x in arrays.items()}, ("chain", "draw"), time, record._static
        )
        for group, arrays in sampled.items()
    }
    groups["observed_data"] = _dataset(record.observed, (), time, ())
    attrs = {
        "inference_library": "gbfilter",
        "method": record._method,
        "draws": "joint paths" if record._smoothed else "per-step marginals",
    }
    groups = {name: data.assign_attrs(attrs) for name, data in groups.items() if data.data_vars}
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _time_coordinate(record: Record) -> tuple[str, pd.Index]:
    """The dimension's name, and its values in a type that netCDF can store."""
    index = record.time
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif isinstance(index, pd.MultiIndex):
        index = index.to_flat_index().map(str)
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        index = index.tz_convert(None)
    name = "time"
    while name in record.mean or name in record.observed:
        name += "_"
    return name, index.rename(name)


def _dataset(
    arrays: Mapping[str, np.ndarray],
    leading: tuple[str, ...],
    time: tuple[str, pd.Index],
    static: Collection[str],
) -> xr.Dataset:
    variables = {}
    for name, array in arrays.items():
        dims = leading if name in static else (*leading, time[0])
        variables[name] = (
            (*dims, *(f"{name}_dim_{i}" for i in range(array.ndim - len(dims)))),
            array,
        )
    data = xr.Dataset(variables)
    coords = {dim: time[1] if dim == time[0] else np.arange(n) for dim, n in data.sizes.items()}
    return data.assign_coords(coords)
