"""Turn the step-by-step probabilities of `Anomalies` into a list of events."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbfilter.engine.loop.job import Job
from gbfilter.noise.anomalies import Anomalies

# A step counts towards a nearby shift if it has this share of the likeliest date's probability.
_NEGLIGIBLE = 0.02
# Beyond this total, neighbouring steps must hold more than one shift.
_ONE_EVENT = 1.1


class EntryLabels(NamedTuple):
    """The names of the readings and of the entries that may shift, with a row for each series."""

    readings: np.ndarray
    shifts: np.ndarray

    @classmethod
    def of(cls, job: Job) -> "EntryLabels | None":
        """None unless the job looks for anomalies."""
        if not isinstance(job.noise, Anomalies):
            return None
        structure, series = job.model.structure, job.series
        count = series.count if series else 1

        def labels(sites: Sequence[Any]) -> np.ndarray:
            columns = [np.empty((count, 0), str)]
            for site in sites:
                shape = site.distribution.shape
                names = [site.name + (str(list(i)) if i else "") for i in np.ndindex(shape)]
                table = np.reshape(names, shape)
                table = np.moveaxis(table, series.axes[site.name], 0) if series else table
                columns.append(table.reshape(count, -1))
            return np.hstack(columns)

        return cls(labels(structure.observations), labels(job.noise.shiftable(structure)))


def list_events(
    diagnostics: Mapping[str, np.ndarray], labels: EntryLabels, threshold: float
) -> pd.DataFrame:
    """The events that are likelier than `threshold`, indexed by their rows."""
    steps = len(diagnostics["weight"])
    outliers, errors, shifts, jumps = (
        np.reshape(diagnostics[name], (steps, *own.shape))
        for name, own in (
            ("entry_outlier", labels.readings),
            ("outlier_size", labels.readings),
            ("entry_shift", labels.shifts),
            ("shift_size", labels.shifts),
        )
    )
    rows = [
        (at[0], "outlier", labels.readings[at[1:]], outliers[at], errors[at])
        for at in zip(*np.nonzero(outliers > threshold), strict=True)
    ]
    for series, names in enumerate(labels.shifts):
        chances = shifts[:, series]
        for window in _windows(chances.sum(axis=1), threshold):
            entry = np.argmax(chances[window].sum(axis=0))
            own = chances[window, entry]
            size = np.average(jumps[window, series, entry], weights=own)
            rows.append((window[own.argmax()], "shift", names[entry], chances[window].sum(), size))
    frame = pd.DataFrame(rows, columns=["row", "kind", "site", "probability", "size"])
    frame = frame.astype(
        {"row": int, "kind": str, "site": str, "probability": float, "size": float}
    )
    frame["probability"] = frame["probability"].clip(upper=1)
    return frame.set_index("row").sort_index(kind="stable")


def _windows(chances: np.ndarray, threshold: float) -> Iterator[np.ndarray]:
    """Runs of steps that together hold a shift, since the data may leave its date uncertain."""
    steps = np.flatnonzero(chances > 0)  # a gap has none, and does not end a run
    left = np.r_[0.0, chances[steps], 0.0]
    for peak in np.argsort(-left, kind="stable"):
        if (top := left[peak]) < _NEGLIGIBLE * threshold or not top:
            continue
        low, high, total = peak, peak, top
        while True:
            beside = low - 1 if left[low - 1] > left[high + 1] else high + 1
            if left[beside] < _NEGLIGIBLE * top or total + left[beside] > _ONE_EVENT:
                break
            low, high, total = min(low, beside), max(high, beside), total + left[beside]
        left[low : high + 1] = 0
        if total > threshold:
            yield steps[low - 1 : high]
