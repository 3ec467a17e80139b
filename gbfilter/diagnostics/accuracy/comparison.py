"""Score results side by side: against a reference, against the truth, and on the data alone."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gbfilter.data.arguments import convert
from gbfilter.diagnostics.accuracy.reference import Reference
from gbfilter.diagnostics.checks import metrics
from gbfilter.diagnostics.checks.metrics import Marginals
from gbfilter.diagnostics.results.result import Result
from gbfilter.errors import DataError, quoted, suggest, warn

Results = Mapping[str, Result] | Result

# Draws for each entry: fewer for a large result, so that they all fit in memory.
_MOST_DRAWS, _FEWEST_DRAWS, _NUMBERS = 1000, 50, 10_000_000
# The limits of a "close" result: its mean's error, and the factor by which its spread may be off.
_BIASED, _MISSIZED = 0.25, 1.25


def compare(
    results: Results,
    reference: Result | None = None,
    truth: Any = None,
    *,
    sites: Iterable[str] | str | None = None,
) -> pd.DataFrame:
    """Score several results against a reference filter, the true states and the data.

    Args:
        results: A dict of results on the same data, by name.
        reference: The result that they should equal, usually from `Filter.reference`.
        truth: The true values by site name, or one array if there is only one site.
        sites: The latent sites to score; by default all that the results share.

    Returns:
        A table with a row for each result. The manual's page on checking an approximate filter
        explains the columns.

    Raises:
        DataError: If the results come from different data, or `truth` does not fit them.

    Examples:
        >>> import jax, gbfilter as gb
        >>> key, model = jax.random.key(0), gb.models.local_level
        >>> truth = gb.models.simulate(model, key, 100, outliers=0.1, outlier_scale=30)
        >>> results = {
        ...     name: gb.Filter(model, divergence=name).run(key, truth["y"])
        ...     for name in ("kl", "robust")
        ... }
        >>> gb.compare(results, truth=truth)["rmse"].idxmin()
        'robust'
    """
    results = checked(results, reference)
    names = shared_sites([*results.values(), *([reference] if reference else [])], sites)
    rows: dict[str, dict[str, Any]] = {label: {} for label in results}
    first = next(iter(results.values()))
    true = true_values(truth, first, scorable(first, names, sites))
    names = list(dict.fromkeys([*names, *true]))
    if reference is not None and not names:
        raise ValueError("The results and the reference share no latent site. Check `keep`.")
    if reference is not None or true:
        count = draws_for(first, names)
        centres = (reference or first).mean
        true = {name: _near(first, name, x, centres.get(name, x)) for name, x in true.items()}
        found = {label: marginals(x, names, count, centres)[0] for label, x in results.items()}
    if reference is not None:
        halves = marginals(reference, names, count)
        floors = _floors(reference, names, *map(joined, halves))
        for label, row in rows.items():
            row |= metrics.against_reference(joined(found[label]), joined(halves[0])) | floors
            ours, theirs = joined(found[label]), joined(halves[0])
            std_error = metrics.rms(metrics.in_units(ours.std - theirs.std, theirs))
            row["verdict"] = _verdict(row, std_error, getattr(reference, "trusted", True))
    for label, row in rows.items():
        if true:
            flat = np.concatenate([np.ravel(x) for x in true.values()])
            row |= metrics.against_truth(joined({name: found[label][name] for name in true}), flat)
        row |= _from_data(results[label]) | {"seconds": results[label]._seconds}
    return pd.DataFrame.from_dict(rows, orient="index")


def checked(results: Results, reference: Result | None) -> dict[str, Result]:
    """The results by name, if they can be compared; with a warning if the reference is unfit."""
    results = {results._method: results} if isinstance(results, Result) else results
    if not (isinstance(results, Mapping) and results):
        raise TypeError('Pass results by name, as in `gb.compare({"kl": first, "dsm": second})`.')
    everyone = [*results.items(), *([] if reference is None else [("reference", reference)])]
    first_label, first = everyone[0]
    for label, result in everyone:
        if not isinstance(result, Result):
            raise TypeError(f"{label!r} must be a Result; got {type(result).__name__}.")
        if np.ndim(result.log_likelihood):
            raise TypeError(f"{label!r} holds many series. Compare one, as `results[0]`.")
        if not _same_data(result, first):
            raise DataError(
                f"{first_label!r} and {label!r} come from different data, so they cannot be "
                "compared. Run every filter on the same observations."
            )
        if reference is not None and result._kind != reference._kind:
            raise ValueError(
                f"{label!r} is {result._kind}, and the reference {reference._kind}. Compare `run` "
                "with `reference(key, y)`, `smooth` with `reference(key, y, smooth=True)`, and a "
                "forecast with another, or with a `truth`."
            )
    if isinstance(reference, Reference) and not reference.trusted:
        warn(
            "The reference cannot be trusted, and so neither can this comparison with it. Raise "
            "its `max_particles`, or compare with a simulated `truth`."
        )
    return dict(results)


def shared_sites(results: Sequence[Result], chosen: Iterable[str] | str | None) -> list[str]:
    """The chosen sites, or else the step's that every result holds, or else the static ones."""
    shared = [name for name in results[0].mean if all(name in result.mean for result in results)]
    if chosen is None:
        shared = [name for name in shared if name not in results[0].observed]
        unsure = [name for name in shared if np.any(results[-1].std[name] != 0)] or shared
        return [name for name in unsure if name in results[0]._windows] or unsure
    names = [chosen] if isinstance(chosen, str) else list(chosen)
    for name in names:
        if name not in shared:
            raise ValueError(f"Not every result holds the site {name!r}. {suggest(name, shared)}")
    return names


def scorable(result: Result, names: Sequence[str], chosen: Any) -> list[str]:
    """The sites that a truth may cover: unless some were chosen, a forecast's observations too."""
    ahead = result._kind == "forecast" and chosen is None
    return [*names, *(name for name in result.observed if ahead and name not in names)]


def true_values(truth: Any, result: Result, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The truth for those of some sites that it covers."""
    if truth is None:
        return {}
    if isinstance(truth, pd.DataFrame) and not set(names).isdisjoint(truth.columns):
        truth = dict(truth.items())
    if not isinstance(truth, Mapping):
        if len(names) != 1:
            raise ValueError(f"Say which of {quoted(names)} is true: `truth={{name: values}}`.")
        truth = {names[0]: truth}
    true = {n: np.asarray(convert(truth[n], "`truth`"), float) for n in names if n in truth}
    if not true:
        raise ValueError(f"`truth` holds none of the sites {quoted(names)}. Key it by their names.")
    for name, values in true.items():
        index: Any = getattr(truth[name], "index", None)
        dated = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
        if dated and type(index) is type(result.time) and not result.time.equals(index):
            raise DataError(
                f"truth[{name!r}] has other times than the results. Use `reindex(result.time)`."
            )
        if np.isnan(values).all():
            raise DataError(f"truth[{name!r}] is all NaN. Give some true values, or leave it out.")
        if values.shape != result.mean[name].shape:
            raise DataError(
                f"truth[{name!r}] has shape {values.shape}, and the site {result.mean[name].shape}."
            )
    return true


def draws_for(result: Result, names: Sequence[str]) -> int:
    """How many draws of these sites to take."""
    size = sum(result.mean[name].size for name in names)
    return int(np.clip(_NUMBERS // max(size, 1), _FEWEST_DRAWS, _MOST_DRAWS))


def marginals(
    result: Result, names: Sequence[str], count: int, centres: Mapping[str, Any] | None = None
) -> list[dict[str, Marginals]]:
    """Two independent sets of each site's marginals, whose difference is Monte Carlo error.

    An angle is put on the turn that is nearest to its entry in `centres`.
    """
    drawn = [name for name in names if name not in result._gaussian and name not in result.observed]
    draws = result._runs.draws(count).posterior if drawn and result._runs else {}

    def one(name: str, half: int) -> Marginals:
        centre = result.mean[name]
        centre = _near(result, name, centre, (centres or {}).get(name, centre))
        mean, std = np.ravel(centre), np.ravel(result.std[name])
        if name not in drawn or name not in draws:
            return Marginals(mean, std, metrics.gaussian_quantiles(mean, std, count))
        own = np.sort(
            _near(result, name, draws[name][half::2], centre).reshape(-1, len(mean)), axis=0
        )
        return Marginals(mean, std, own[((np.arange(count) + 0.5) * len(own) / count).astype(int)])

    return [{name: one(name, half) for name in names} for half in range(2)]


def _near(result: Result, name: str, values: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Values or draws of a site, with each angle within half a turn of its centre."""
    if result._runs is None or not result._runs.has_angles(name):
        return values
    window, centres = result._windows.get(name), np.broadcast_to(centres, np.shape(values))
    if window is None or window.axis is None:
        return result._runs.near(name, values, centres)
    axis = window.axis - result.mean[name].ndim
    moved = result._runs.near(name, np.moveaxis(values, axis, 0), np.moveaxis(centres, axis, 0))
    return np.moveaxis(moved, 0, axis)


def joined(sites: Mapping[str, Marginals]) -> Marginals:
    """Several sites as one."""
    return Marginals(*(np.concatenate(x, axis=-1) for x in zip(*sites.values(), strict=True)))


def innovations(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The standardized one-step errors and their scales, by step and entry."""
    errors, scales = ([np.zeros((len(result.time), 0))] for _ in range(2))
    for name in result.observed:
        data, mean = (result._by_step(x, name) for x in (result.observed, result.predicted_mean))
        errors.append((result._runs.near(name, data, mean) if result._runs else data) - mean)
        scales.append(result._by_step(result.predicted_std, name))
    scale = np.hstack(scales)
    scale = np.where(scale > 0, scale, np.nan)
    return np.hstack(errors) / scale, scale


def _same_data(first: Result, second: Result) -> bool:
    if len(first.time) != len(second.time):
        return False
    sums = np.array([first._checksum, second._checksum])
    coarse = np.float32 in (first._checksum.dtype, second._checksum.dtype)
    if not np.isclose(sums[0], sums[1], rtol=1e-3 if coarse else 1e-11, atol=0, equal_nan=True):
        return False
    pairs = [
        (x, second.observed[name]) for name, x in first.observed.items() if name in second.observed
    ]
    return all(
        x.size == y.size and np.allclose(x.ravel(), y.ravel(), 1e-6, 0, equal_nan=True)
        for x, y in pairs
    )


def _floors(
    reference: Result, names: Sequence[str], first: Marginals, second: Marginals
) -> dict[str, float]:
    """What an exact result would score. A single random run cannot tell its own error."""
    errors = [0.0 if reference._exact else np.nan] * 2
    if isinstance(reference, Reference):
        errors = [
            metrics.rms(
                metrics.in_units(np.concatenate([np.ravel(error[n]) for n in names]), first)
            )
            for error in (reference.mean_error, reference.std_error)
        ]
    return {
        "mean_error_floor": errors[0],
        "std_ratio_floor": errors[1],
        "wasserstein_floor": metrics.wasserstein(first.quantiles, second.quantiles, first)
        if reference._runs or reference._exact
        else np.nan,
    }


def _verdict(row: Mapping[str, float], std_error: float, trusted: bool) -> str:
    if not trusted:
        return "reference unfit"
    if (
        row["mean_error"] <= 2 * row["mean_error_floor"] + 1e-6
        and std_error <= 2 * row["std_ratio_floor"] + 1e-6
    ):
        return "at the floor"
    faults = {
        "biased": not row["mean_error"] <= _BIASED,
        "overconfident": row["std_ratio"] < 1 / _MISSIZED,
        "too wide": row["std_ratio"] > _MISSIZED,
    }
    otherwise = "close" if std_error <= _MISSIZED - 1 else "uneven spread"
    return ", ".join(name for name, found in faults.items() if found) or otherwise


def _from_data(result: Result) -> dict[str, float]:
    if not (steps := np.count_nonzero(result.diagnostics["log_predictive"])):
        return {}
    return {"log_score": float(result.log_likelihood / steps)} | metrics.from_innovations(
        *innovations(result)
    )
