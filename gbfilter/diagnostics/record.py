"""The arrays of a result, apart from what can be done with them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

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
    _smoothed: bool
    _method: str


def entries_of(arrays: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    """Each entry of each array over time, with a label such as `x[0]`."""
    for name, array in arrays.items():
        for index in np.ndindex(array.shape[1:]):
            yield name + (str(list(index)) if index else ""), array[:, *index]
