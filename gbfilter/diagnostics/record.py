"""The arrays of a result, apart from what can be done with them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gbfilter.diagnostics.named import Named


@dataclass(frozen=True, eq=False)
class Record:
    """See `Result`."""

    mean: Named
    std: Named
    predicted_mean: Named
    predicted_std: Named
    observed: Named
    log_likelihood: Any
    diagnostics: Named
    time: pd.Index
    _static: frozenset[str]
    _kind: Literal["filtered", "smoothed", "forecast"]
    _method: str
    _checksum: Any
    _seconds: float
    _gaussian: frozenset[str]
    """The sites whose posterior is the Gaussian with their moments."""
    _exact: bool

    def _by_step(self, arrays: Mapping[str, np.ndarray], name: str) -> np.ndarray:
        """A site of the step as a table, with one row a step and one column an entry."""
        return arrays[name].reshape(len(self.time), -1)


def entries_of(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each entry of each array over time, with a label such as `x[0]`."""
    for name, array in arrays.items():
        for index in np.ndindex(array.shape[1:]):
            yield name + (str(list(index)) if index else ""), array[:, *index]
