"""Draw a result."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gbfilter.diagnostics.results.record import Record
from gbfilter.errors import suggest

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"
_COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")

_PANELS = 6
# An observation is marked as distrusted below this share of the usual weight.
_DISTRUSTED = 0.5


def plot_site(
    record: Record,
    site: str | None,
    entries: Any,
    data: str | bool | None,
    prob: float,
    band: Callable[[str, bool], np.ndarray],
    ax: Any,
    events: pd.DataFrame | None,
) -> Any:
    """See `Result.plot`. `band` gives the two quantiles of a site, one step ahead or not."""
    site = default_site(record) if site is None else site
    if site not in record.predicted_mean:
        raise ValueError(f"{site!r} is no site of the step. {suggest(site, record.predicted_mean)}")
    ahead = site in record.observed
    means = record._entries(record.predicted_mean if ahead else record.mean, site)
    lows, highs = (record._entries({site: x}, site) for x in band(site, ahead))
    chosen = range(min(len(means), _PANELS)) if entries is None else np.atleast_1d(entries)
    axes = panels(ax, len(chosen))
    time = plottable(record.time)
    kind = "one step ahead" if ahead and record._kind != "forecast" else record._kind

    for panel, entry in zip(axes, chosen, strict=True):
        label, mean = means[entry]
        behind = _data_behind(record, site, entry, site if ahead and data is None else data)
        if behind is not None and not np.isnan(behind[1]).all():
            _draw_data(panel, time, record, behind, events)
        if events is not None:
            others = {name for name, _ in means} - {label}
            _draw_shifts(
                panel, time, events[(events["kind"] == "shift") & ~events["site"].isin(others)]
            )
        panel.plot(time, mean, color=BLUE, label=f"mean, {kind}")
        draw_band(
            panel, time, lows[entry][1], highs[entry][1], color=BLUE, label=f"{prob:.0%} band"
        )
        panel.set_ylabel(label)
    axes[0].legend(fontsize="small")
    label_time(axes[-1], record.time)
    return axes[0] if len(axes) == 1 else axes


def plot_noise(record: Record, entries: Any, ax: Any) -> Any:
    """See `Result.plot_noise`."""
    found = record.diagnostics
    if "mixture_weights" in found:
        return _plot_mixture(record, entries, ax)
    if "observation_cov" in found:
        learned = found["observation_cov"]
        values, label = (
            np.sqrt(learned if learned.ndim == 2 else np.diagonal(learned, 0, 1, 2)),
            "learned sd",
        )
    elif (values := found.get("outlier_probability", found.get("entry_outlier"))) is not None:
        label = "probability of an outlier"
    else:
        values, label = found.get("entry_weight", found["weight"]), "weight"
    values = values.reshape(len(values), -1)
    (panel,) = panels(ax, 1)
    chosen = range(min(values.shape[1], _PANELS)) if entries is None else np.atleast_1d(entries)
    for index, entry in enumerate(chosen):
        look = style(index) if label == "learned sd" else dots(index)
        panel.plot(plottable(record.time), values[:, entry], label=f"entry {entry}", **look)
    if values.shape[1] > 1:
        panel.legend(fontsize="small")
    panel.set_ylabel(label)
    panel.set_ylim(bottom=0)
    label_time(panel, record.time)
    return panel


def _plot_mixture(record: Record, entries: Any, ax: Any) -> Any:
    """The last step's learned density, over a histogram of the errors."""
    found = record.diagnostics
    errors = found["error"].reshape(len(record.time), -1)
    chosen = np.arange(errors.shape[1]) if entries is None else np.atleast_1d(entries)
    weights, means, stds = (
        found[f"mixture_{part}"][-1].reshape(errors.shape[1], -1)[chosen]
        for part in ("weights", "means", "stds")
    )
    seen = errors[:, chosen] != 0  # it is 0 at a gap
    (panel,) = panels(ax, 1)
    if seen.any():
        errors, shares = errors[:, chosen][seen], seen.sum(0) / seen.sum()
        learned = np.min(means - 6 * stds), np.max(means + 6 * stds)  # beyond these, gross errors
        low, high = np.clip(np.quantile(errors, [0.002, 0.998]), *learned)
        panel.hist(
            errors, 80, range=(low, high), density=True, color=GREY, alpha=0.5, label="errors"
        )
        grid = np.linspace(low, high, 400)
        white = (grid[:, None, None] - means) / stds
        density = np.sum(weights * np.exp(-(white**2) / 2) / stds, axis=-1) @ shares
        panel.plot(grid, density / np.sqrt(2 * np.pi), color=BLUE, label="learned mixture")
        panel.legend(fontsize="small")
    panel.set(xlabel="error, in stated standard deviations", ylabel="density")
    return panel


def style(index: int) -> dict[str, Any]:
    """The look of one of several lines. Dashes tell apart those that lie on top of each other."""
    dashes = ("-", "--", "-.", ":")
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": dashes[index % len(dashes)],
        "linewidth": 1.3,
    }


def dots(index: int) -> dict[str, Any]:
    """The same for points."""
    return style(index) | {"linestyle": "", "marker": ".x+1"[index % 4], "markersize": 4}


def label_time(panel: Any, time: pd.Index) -> None:
    """Name the horizontal axis."""
    panel.set_xlabel(time.name or ("step" if isinstance(time, pd.RangeIndex) else "time"))


def draw_band(panel: Any, time: Any, low: np.ndarray, high: np.ndarray, **look: Any) -> None:
    """Shade a band. A vague first step must not flatten the rest of the picture."""
    width, limits = high - low, panel.dataLim.frozen()
    panel.fill_between(time, low, high, alpha=0.2, linewidth=0, **look)
    usual = np.nan_to_num(width, nan=np.inf) <= 5 * np.nanmedian(width)
    if usual.any() and not usual.all():
        panel.dataLim.intervaly = (
            min(limits.y0, low[usual].min()),
            max(limits.y1, high[usual].max()),
        )


def band_levels(prob: float) -> np.ndarray:
    """The levels of the two quantiles that bound a central band with this probability."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must be between 0 and 1; got {prob!r}.")
    return np.array([0.5 - prob / 2, 0.5 + prob / 2])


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


def _draw_data(
    panel: Any, time: Any, record: Record, data: tuple[str, np.ndarray], events: pd.DataFrame | None
) -> None:
    name, series = data
    panel.plot(time, series, ".", color=GREY, markersize=3, label="data")
    weight, seen = record.diagnostics["weight"], ~np.isnan(series)
    if events is None:
        marked = seen & (weight < _DISTRUSTED * min(1, np.median(weight[seen])))
    else:
        rows = events.index[(events["kind"] == "outlier") & (events["site"] == name)]
        marked = np.isin(np.arange(len(series)), rows)
    if marked.any():
        label = "distrusted" if events is None else "outlier"
        panel.plot(time, np.where(marked, series, np.nan), "x", color=VERMILION, label=label)


def _draw_shifts(panel: Any, time: Any, shifts: pd.DataFrame) -> None:
    for number, row in enumerate(shifts.index):
        label = None if number else "shift"
        panel.axvline(time[row], color=_COLOURS[2], linestyle="--", linewidth=1, label=label)


def default_site(record: Record) -> str:
    """The last site that follows the data, or else the data's own."""
    latent = [name for name in record.predicted_mean if name not in record.observed]
    for name in reversed(latent):
        count = min(record._by_step(record.mean, name).shape[1], _PANELS)
        if any(followed(record, name, entry) is not None for entry in range(count)):
            return name
    if not record.predicted_mean:
        raise ValueError("The result holds no site of the step to plot. Add one to `keep`.")
    return next(iter(record.observed or latent))


def _data_behind(record: Record, site: str, entry: int, data: str | bool | None) -> Any:
    if not isinstance(data, str):
        return None if data is False else followed(record, site, entry)
    columns = record._entries(record.observed, data)
    return columns[entry] if entry < len(columns) else None


def followed(record: Record, site: str, entry: int) -> tuple[str, np.ndarray] | None:
    """The labelled series whose forecast is this entry's, near enough to share an axis."""
    own = record._by_step(record.predicted_mean, site)[:, entry]
    for name in record.observed:
        forecasts = record._by_step(record.predicted_mean, name)
        if not (both := ~np.isnan(own + forecasts[:, 0])).any():
            continue
        gaps = np.median(np.abs(forecasts - own[:, None])[both], axis=0)
        nearest = int(np.argmin(gaps))
        if gaps[nearest] <= 0.25 * np.std(forecasts[both, nearest]):
            return record._entries(record.observed, name)[nearest]
    return None
