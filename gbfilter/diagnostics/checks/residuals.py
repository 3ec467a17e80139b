"""Test and draw one-step residuals, which are independent and standard normal under the model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtr, ndtri

from gbfilter.diagnostics.plotting.plots import BLUE, GREY, VERMILION, label_time, panels, plottable
from gbfilter.errors import warn

_FEWEST, _LAGS, _SPARE_LAGS, _PLOTTED_LAGS = 8, 10, 3, 24
_TESTS = ("autocorrelation", "normality", "changing variance")


def check(
    entries: Iterable[tuple[str, np.ndarray]], lags: int | None, fitted: int, trim: float
) -> pd.DataFrame:
    """See `Result.check`."""
    rows: dict[tuple[str, str], tuple[float, float]] = {}
    for label, given in entries:
        residuals = np.where(np.abs(given) > trim, np.nan, given)
        seen = residuals[~np.isnan(residuals)]
        found = [(np.nan, np.nan)] * len(_TESTS)
        if len(seen) >= _FEWEST and np.ptp(seen):
            usual = max(min(_LAGS, len(seen) // 5), fitted + _SPARE_LAGS if fitted else 0)
            statistic, used = _ljung_box(residuals, min(lags or usual, len(seen) - 1))
            if used <= fitted:
                warn(
                    f"The test of autocorrelation in {label!r} has no p-value: it needs more lags "
                    f"than the {fitted} fitted terms, and has {used}. Raise `lags`, or pass "
                    "`fitted=0` if the parameters were fitted to other data."
                )
            p_value = chdtrc(used - fitted, statistic) if used > fitted else np.nan
            found = [(statistic, p_value), _jarque_bera(seen), _thirds(seen)]
        rows |= {(label, test): pair for test, pair in zip(_TESTS, found, strict=True)}
    index = pd.MultiIndex.from_tuples(rows, names=["site", "test"])
    return pd.DataFrame(list(rows.values()), index, ["statistic", "p_value"])


def _autocorrelations(residuals: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Those at lags from 1, and the number of pairs of readings behind each."""
    seen, centred = ~np.isnan(residuals), np.nan_to_num(residuals - np.nanmean(residuals))
    sums, pairs = (
        np.array([x[k:] @ x[:-k] for k in range(1, lags + 1)]) for x in (centred, 1.0 * seen)
    )
    return sums / (centred @ centred), pairs


def _ljung_box(residuals: np.ndarray, lags: int) -> tuple[float, int]:
    """The statistic, and the number of lags that it covers."""
    (correlations, pairs), count = _autocorrelations(residuals, lags), np.sum(~np.isnan(residuals))
    statistic = count * (count + 2) * np.sum(correlations**2 / np.maximum(pairs, 1))
    return statistic, int(np.count_nonzero(pairs))


def _jarque_bera(residuals: np.ndarray) -> tuple[float, float]:
    white = (residuals - residuals.mean()) / residuals.std()
    statistic = len(white) / 6 * (np.mean(white**3) ** 2 + (np.mean(white**4) - 3) ** 2 / 4)
    return statistic, chdtrc(2, statistic)


def _thirds(residuals: np.ndarray) -> tuple[float, float]:
    """The last third's variance over the first's (Durbin and Koopman, 2012, §2.12)."""
    count = round(len(residuals) / 3)
    statistic = np.sum(residuals[-count:] ** 2) / np.sum(residuals[:count] ** 2)
    below = fdtr(count, count, statistic)
    return statistic, 2 * min(below, 1 - below)


def plot(label: str, residuals: np.ndarray, time: pd.Index, ax: Any) -> np.ndarray:
    """See `Result.plot_residuals`."""
    seen = np.sort(residuals[~np.isnan(residuals)])
    if len(seen) < 2:
        raise ValueError(f"{label!r} has {len(seen)} residuals, which is too few to draw.")
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import

        ax = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")[1]
    over_time, histogram, quantiles, correlogram = panels(ax, 4)

    over_time.plot(plottable(time), residuals, color=BLUE, linewidth=0.8)
    over_time.axhline(0, color=GREY, linewidth=0.8)
    over_time.set(title=f"residuals of {label}")
    label_time(over_time, time)

    grid = np.linspace(-4, 4, 200)
    histogram.hist(seen, min(int(len(seen) ** 0.5) + 3, 60), density=True, color=BLUE, alpha=0.5)
    histogram.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=VERMILION)
    histogram.set(title="histogram, and the standard normal")

    expected = ndtri((np.arange(len(seen)) + 0.5) / len(seen))
    quantiles.plot(expected, seen, ".", color=BLUE, markersize=3)
    quantiles.axline((0, 0), slope=1, color=VERMILION, linewidth=0.8)
    quantiles.set(title="quantiles", xlabel="standard normal", ylabel="residuals")

    correlations, _ = _autocorrelations(residuals, min(_PLOTTED_LAGS, len(seen) - 1))
    correlogram.bar(np.arange(1, len(correlations) + 1), correlations, 0.4, color=BLUE)
    correlogram.axhspan(*np.array([-1.96, 1.96]) / len(seen) ** 0.5, color=GREY, alpha=0.2)
    correlogram.set(title="autocorrelation, and its 95% band", xlabel="lag")
    return np.asarray(ax)
