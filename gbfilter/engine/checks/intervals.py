"""Say when the innovations show that the model is wrong, so that its intervals cannot be trusted.

Under a true model each observation less its forecast, in that forecast's standard deviations, has a
variance of 1 and no correlation with the one before. Only a gross departure draws a warning: one
that is both large and beyond doubt.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

_FEWEST_STEPS = 50
# Residuals are clipped at this size, so that outliers sway nothing.
_CLIP = 3.0
_CORRELATION, _STANDARD_ERRORS = 0.5, 5.0
# Residuals with a smaller root mean square leave the intervals too wide, however long they last.
_HARMLESS = 0.25
# The median size of the residuals, over that of a standard normal.
_TOO_WIDE, _NORMAL_MEDIAN = 2.5, 0.6745


def unreliable_intervals(
    observed: Mapping[str, Any], means: Mapping[str, Any], stds: Mapping[str, Any]
) -> str | None:
    """A warning about the first site whose residuals are far too persistent or too wide."""
    for name, data in observed.items():
        with np.errstate(all="ignore"):
            residuals = ((data - means[name]) / stds[name]).reshape(len(data), -1)
        residuals = np.where(np.isfinite(stds[name]).reshape(residuals.shape), residuals, np.nan)
        seen = np.isfinite(residuals)
        if np.count_nonzero(seen.any(axis=1)) < _FEWEST_STEPS:
            continue
        start, clipped = (
            f"The intervals cannot be trusted: the residuals of {name!r}",
            np.where(seen, np.clip(residuals, -_CLIP, _CLIP), 0.0),
        )
        if np.mean(clipped[seen] ** 2) < _HARMLESS**2:
            continue
        if (correlation := _correlation(clipped, seen)) > _CORRELATION:
            stride = math.ceil(math.log(0.2) / math.log(min(correlation, 0.98)))
            return (
                f"{start} have a correlation of {correlation:.2f} from step to step, and the "
                "filter takes them for independent. Fit the noise levels with gb.MAP, and give "
                "the model any trend, season or autoregression that it lacks. If it is the "
                f"sensor's errors that last, keep one observation in {stride}, and set the others "
                "to NaN."
            )
        if (ratio := np.median(np.abs(residuals[seen])) / _NORMAL_MEDIAN) > _TOO_WIDE:
            return (
                f"{start} are {ratio:.2g} times as large as the filter predicts. Fit the noise "
                "levels with gb.MAP, or learn them with noise=gb.AdaptiveCovariance()."
            )
    return None


def _correlation(residuals: np.ndarray, seen: np.ndarray) -> float:
    """That of successive residuals about 0; or 0 if chance could explain it."""
    products = np.sum(residuals[1:] * residuals[:-1], axis=1)
    if not products.sum() > _STANDARD_ERRORS * np.sqrt(products @ products):
        return 0.0
    squares = (residuals[1:] ** 2 + residuals[:-1] ** 2) / 2
    return float(products.sum() / np.sum(squares, where=seen[1:] & seen[:-1]))
