"""The numbers in a comparison. Arrays are flat, with one element for each entry."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

# That of the reported γ-score, which users compare between releases.
_GAMMA = 0.25


_LAGS = 10


class Marginals(NamedTuple):
    """Each entry's moments, and its quantiles at the middles of equal bins of probability."""

    mean: np.ndarray
    std: np.ndarray
    quantiles: np.ndarray

    def quantile(self, level: float) -> np.ndarray:
        """One quantile of each entry."""
        return np.quantile(self.quantiles, level, axis=0, method="hazen")


def gaussian_quantiles(mean: np.ndarray, std: np.ndarray, count: int) -> np.ndarray:
    """`Marginals.quantiles` of Gaussians."""
    return mean + std * ndtri((np.arange(count) + 0.5) / count)[:, None]


def rms(values: np.ndarray) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(values**2)))


def in_units(values: np.ndarray, reference: Marginals) -> np.ndarray:
    """Values over the reference's standard deviations, but for entries that it knows exactly."""
    unsure = reference.std > 1e-10 * np.abs(reference.mean)
    return values[..., unsure] / reference.std[unsure]


def wasserstein(first: np.ndarray, second: np.ndarray, reference: Marginals) -> float:
    """The mean 1-Wasserstein distance between two sets of quantiles."""
    return float(np.mean(in_units(np.abs(first - second).mean(0), reference)))


def against_reference(found: Marginals, reference: Marginals) -> dict[str, float]:
    """All in the reference's standard deviations."""
    return {
        "mean_error": rms(in_units(found.mean - reference.mean, reference)),
        "std_ratio": float(np.mean(in_units(found.std, reference))),
        "wasserstein": wasserstein(found.quantiles, reference.quantiles, reference),
    }


def against_truth(found: Marginals, truth: np.ndarray) -> dict[str, float]:
    """The entries where the truth is NaN are left out."""
    known = ~np.isnan(truth)
    found, truth = Marginals(*(x[..., known] for x in found)), truth[known]
    error, misses = found.mean - truth, found.quantiles - truth
    levels = (np.arange(len(misses))[:, None] + 0.5) / len(misses)
    slack = 1e-10 * np.abs(truth) + np.finfo(float).tiny
    inside = (found.quantile(0.05) - slack <= truth) & (truth <= found.quantile(0.95) + slack)
    with np.errstate(all="ignore"):
        return {
            "rmse": rms(error),
            "crps": float(2 * np.mean(((misses > 0) - levels) * misses)),
            "coverage": float(np.mean(inside)),
            "spread_over_error": float(np.divide(rms(found.std), rms(error))),
            "worst_error": float(np.max(np.abs(error) / (found.std + slack))),
        }


def from_innovations(white: np.ndarray, scale: np.ndarray) -> dict[str, float]:
    """From standardized one-step errors and their scales, by step and entry, with NaN for a gap."""
    some = ~np.isnan(white).all(0)
    if not some.any():
        return {}
    white, scale = white[:, some], scale[:, some]
    width = np.log(scale) + (np.log(2 * np.pi) - np.log1p(_GAMMA)) / 2
    spherical = np.nanmean(np.exp(-_GAMMA * (white**2 / 2 + width / (1 + _GAMMA))), axis=0)
    with np.errstate(divide="ignore"):
        robust = float(np.mean(np.log(spherical)) / _GAMMA)
    return {
        "robust_score": robust,
        "innovation_std": float(np.nanmedian(np.abs(white)) / ndtri(0.75)),
        "whiteness": _ljung_box(np.clip(white, -3, 3)),
    }


def _ljung_box(white: np.ndarray) -> float:
    """The p-value that all columns are white, from the pairs of steps that are both there."""
    seen, filled = ~np.isnan(white), np.nan_to_num(white)
    power = np.maximum(np.nanmean(white**2, axis=0), np.finfo(float).tiny)
    lags = range(1, min(_LAGS, len(white) // 5) + 1)
    pairs = np.array([np.sum(seen[lag:] & seen[:-lag], axis=0) for lag in lags])
    sums = np.array([np.sum(filled[lag:] * filled[:-lag], axis=0) / power for lag in lags])
    if not pairs.any():
        return np.nan
    return float(chdtrc(np.count_nonzero(pairs), np.sum(sums**2 / np.maximum(pairs, 1))))
