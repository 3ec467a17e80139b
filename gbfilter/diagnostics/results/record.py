"""The arrays of a result, apart from what can be done with them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gbfilter.diagnostics.results.named import Named
from gbfilter.program.sites import ReadingsWindow, Window


@dataclass(frozen=True, eq=False)
class Record:
    """The stored arrays of a `Result`, which documents them, and ways to tabulate them by step."""

    mean: Named
    std: Named
    predicted_mean: Named
    predicted_std: Named
    observed: Named
    log_likelihood: Any
    diagnostics: Named
    time: pd.Index
    _windows: Mapping[str, Window]
    """Those of the step's sites. Any other site is static."""
    _kind: Literal["filtered", "smoothed", "forecast"]
    _method: str
    _checksum: Any
    _seconds: float
    _gaussian: frozenset[str]
    """The sites whose posterior is the Gaussian with their moments."""
    _exact: bool

    def _by_step(self, arrays: Mapping[str, np.ndarray], name: str) -> np.ndarray:
        """A site of the step as a table, with one row a step and one column an entry."""
        return self._timed(arrays, name).reshape(len(self.time), -1)

    def _timed(self, arrays: Mapping[str, np.ndarray], name: str) -> np.ndarray:
        """A site of the step with time first, and NaN at the steps that it does not have."""
        (start, stop, axis), array = self._windows[name], np.asarray(arrays[name], float)
        array = array[None] if axis is None else np.moveaxis(array, axis, 0)
        if isinstance(window := self._windows[name], ReadingsWindow):
            empty = np.full((1, *array.shape[1:]), np.nan)
            array = np.concatenate([array, empty])[window.readings]
        padding = [(start, len(self.time) - stop)] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, padding, constant_values=np.nan)

    def _entries(self, arrays: Mapping[str, np.ndarray], name: str) -> list[tuple[str, np.ndarray]]:
        """Each entry of such a site over time, with its label."""
        return list(entries_of({name: self._timed(arrays, name)}))


def entries_of(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each entry of each array over time, with a label such as `x[0]`."""
    for name, array in arrays.items():
        for index in np.ndindex(array.shape[1:]):
            yield name + (str(list(index)) if index else ""), array[:, *index]
