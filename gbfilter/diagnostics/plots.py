"""Draw a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gbfilter.diagnostics.record import Record, entries_of
from gbfilter.errors import suggest

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"

_PANELS = 6
# An observation is marked as distrusted below this share of the usual weight.
_DISTRUSTED = 0.5


def plot_site(
    record: Record, site: str | None, entries: Any, data: str | bool | None, prob: float, ax: Any
) -> Any:
    """See `Result.plot`."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must be between 0 and 1; got {prob!r}.")
    site = _default_site(record) if site is None else site
    if site not in record.predicted_mean:
        raise ValueError(f"{site!r} is no site of the step. {suggest(site, record.predicted_mean)}")
    ahead = site in record.observed
    means = list(entries_of({site: (record.predicted_mean if ahead else record.mean)[site]}))
    stds = list(entries_of({site: (record.predicted_std if ahead else record.std)[site]}))
    chosen = range(min(len(means), _PANELS)) if entries is None else np.atleast_1d(entries)
    axes = panels(ax, len(chosen))
    time = plottable(record.time)
    kind = "one step ahead" if ahead else "smoothed" if record._smoothed else "filtered"

    for panel, entry in zip(axes, chosen, strict=True):
        (label, mean), half_width = means[entry], ndtri(0.5 + prob / 2) * stds[entry][1]
        series = _data_behind(record, site, entry, site if ahead and data is None else data)
        if series is not None:
            _draw_data(panel, time, record, series)
        panel.plot(time, mean, color=BLUE, label=f"mean, {kind}")
        limits = panel.get_ylim()
        band = (mean - half_width, mean + half_width)
        panel.fill_between(
            time, *band, color=BLUE, alpha=0.2, linewidth=0, label=f"{prob:.0%} band"
        )
        # A vague first step must not flatten the rest of the picture.
        usual = np.nan_to_num(half_width, nan=np.inf) <= 5 * np.nanmedian(half_width)
        if usual.any() and not usual.all():
            panel.set_ylim(
                min(limits[0], band[0][usual].min()), max(limits[1], band[1][usual].max())
            )
        panel.set_ylabel(label)
    axes[0].legend(fontsize="small")
    axes[-1].set_xlabel(
        record.time.name or ("step" if isinstance(record.time, pd.RangeIndex) else "time")
    )
    return axes[0] if len(axes) == 1 else axes


def panels(ax: Any, count: int) -> np.ndarray:
    """The caller's axes, or a new column of them."""
    if ax is None:
        import matplotlib.pyplot as plt  # slow to import

        size = (8, 1.2 + 2 * count)
        ax = plt.subplots(count, sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(ax)
    if len(axes) != count:
        raise ValueError(
            f"The plot has {count} panel(s) and `ax` holds {len(axes)}. Pass one for each, or "
            "choose fewer with `entries`."
        )
    return axes


def plottable(time: pd.Index) -> Sequence[Any]:
    """The time coordinate as matplotlib takes it."""
    if isinstance(time, pd.PeriodIndex):
        return time.to_timestamp()
    return time if time.dtype.kind in "iufM" else range(len(time))


def _draw_data(panel: Any, time: Any, record: Record, series: np.ndarray) -> None:
    panel.plot(time, series, ".", color=GREY, markersize=3, label="data")
    weight = record.diagnostics["weight"]
    seen = ~np.isnan(series)
    if (
        seen.any()
        and (marked := seen & (weight < _DISTRUSTED * min(1, np.median(weight[seen])))).any()
    ):
        panel.plot(time, np.where(marked, series, np.nan), "x", color=VERMILION, label="distrusted")


def _default_site(record: Record) -> str:
    latent = [name for name in record.predicted_mean if name not in record.observed]
    for name in reversed(latent):
        count = min(record.mean[name][0].size, _PANELS)
        if any(_followed(record, name, entry) is not None for entry in range(count)):
            return name
    if not record.predicted_mean:
        raise ValueError("The result holds no site of the step to plot. Add one to `keep`.")
    return next(iter(record.observed or latent))


def _data_behind(record: Record, site: str, entry: int, data: str | bool | None) -> Any:
    if not isinstance(data, str):
        return None if data is False else _followed(record, site, entry)
    columns = record.observed[data].reshape(len(record.time), -1)
    return columns[:, entry] if entry < columns.shape[1] else None


def _followed(record: Record, site: str, entry: int) -> np.ndarray | None:
    """The observed series whose forecast is this entry's, near enough to share an axis."""
    steps = len(record.time)
    own = record.predicted_mean[site].reshape(steps, -1)[:, entry]
    for name, data in record.observed.items():
        forecasts = record.predicted_mean[name].reshape(steps, -1)
        gaps = np.median(np.abs(forecasts - own[:, None]), axis=0)
        nearest = int(np.argmin(gaps))
        if gaps[nearest] <= 0.25 * np.std(forecasts[:, nearest]):
            return data.reshape(steps, -1)[:, nearest]
    return None
