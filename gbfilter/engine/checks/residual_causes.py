"""Say what is wrong with the residuals of a run that keeps missing its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gbfilter.solvers.analysis import LostTrack

# Residuals lean if their 2% and 98% points' midpoint is this share of the way out from the median,
# or more in a small sample. They persist if successive ones have this correlation.
_LEANING, _PERSISTENT = 0.12, 0.5
# With this many readings a step, what they share can be told from their own errors.
_SEVERAL = 4


def explained(
    warning: str, observed: Mapping[str, Any], forecasts: Mapping[str, Any], stds: Mapping[str, Any]
) -> str:
    """A warning that the filter lost track, in other words if the sensors are at fault."""
    if not isinstance(warning, LostTrack) or not observed:
        return warning
    with np.errstate(all="ignore"):
        columns = [
            ((x - forecasts[name]) / stds[name]).reshape(len(x), -1) for name, x in observed.items()
        ]
    residuals = np.ma.masked_invalid(np.hstack(columns))
    if residuals.count() < 2:
        return warning
    persistent = _correlation(residuals) > _PERSISTENT
    own = residuals - np.ma.median(residuals, axis=1, keepdims=True)
    # A state that is lost leaves residuals on one side for a while too, but all alike.
    if persistent and residuals.shape[1] >= _SEVERAL and _leans(own):
        kinds, rule = "too wide, lopsided and persistent", "LearnedMixture()"
    elif persistent:
        return (
            f"{warning} The residuals are persistent. If the state is not lost, and the sensors' "
            "own errors last for many steps, use noise=gb.LearnedMixture()."
        )
    elif _leans(residuals):
        kinds, rule = "too wide and lopsided", "LearnedMixture()"
    else:
        kinds, rule = "too wide, but neither lopsided nor persistent", "AdaptiveCovariance()"
    return f"The residuals are {kinds} {warning.evidence}. Use noise=gb.{rule}, which learns that."


def _correlation(residuals: np.ma.MaskedArray) -> float:
    """From one step to the next, by signs, which a gross error cannot sway."""
    signs = np.sign(residuals - np.ma.median(residuals))
    agreement = np.ma.filled(np.ma.mean(signs[1:] * signs[:-1]), 0.0)
    return float(np.sin(np.pi / 2 * agreement))


def _leans(residuals: np.ma.MaskedArray) -> bool:
    low, middle, high = np.quantile(residuals.compressed(), [0.02, 0.5, 0.98])
    least = max(_LEANING, 3 / np.sqrt(residuals.count()))
    return bool(abs(high + low - 2 * middle) > least * (high - low))
