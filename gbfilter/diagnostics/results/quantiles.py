"""A site's quantiles: exactly where it is Gaussian or a mixture of such, and else from draws."""

import warnings
from typing import Any, Literal

import numpy as np
from scipy.special import ndtr, ndtri

from gbfilter.engine.loop.job import Job
from gbfilter.engine.running.pooling import PooledRuns

# The draws: as many as make this many numbers in all, within these bounds.
_ALL_NUMBERS, _FEWEST, _MOST = 30_000_000, 500, 16_000
_BISECTIONS = 60

Source = Literal["paths", "one step ahead", "future"]


def checked_levels(q: Any) -> np.ndarray:
    """The probabilities as an array."""
    levels = np.asarray(q)
    if levels.dtype.kind not in "fiu" or levels.ndim > 1 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"Quantiles must lie between 0 and 1, as in [0.05, 0.95]; got {q!r}.")
    return levels


def gaussian_forecasts(job: Job) -> frozenset[str]:
    """The observed sites whose forecasts are the Gaussians with their moments."""
    structure = job.model.structure
    return frozenset(
        site.name
        for site in structure.observations
        if job.solver.gaussian and job.noise is None and site.gaussian and not site.link
        if not structure.dependence_of(site.params[1:]).sources
    )


def of_gaussians(means: np.ndarray, stds: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Those of an equal mixture of the Gaussians along the first axis."""
    levels = levels.reshape(levels.shape + (1,) * means.ndim)
    axis = -means.ndim
    with np.errstate(all="ignore"):
        each = means + np.where(levels == 0.5, 0.0, ndtri(levels) * stds)
        low, high = each.min(axis, keepdims=True), each.max(axis, keepdims=True)
        for _ in range(_BISECTIONS * (len(means) > 1)):
            middle = (low + high) / 2
            is_low = ndtr((middle - means) / stds).mean(axis, keepdims=True) < levels
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
    return high.squeeze(axis)


def source_of(runs: PooledRuns, site: str, is_ahead: bool) -> Source:
    """The cheapest draws that hold a site."""
    if runs.simulates_future and site not in runs.static and not runs.jobs[0].series:
        return "future"
    return "one step ahead" if is_ahead and not runs.is_forecast else "paths"


def draws_of(runs: PooledRuns, source: Source) -> dict[str, np.ndarray]:
    """Each site's draws, on a first axis."""
    model = runs.jobs[0].model
    steps = model.length - runs.first * (source == "future")
    size = steps * (model.layout.size(model.layout.state) + model.structure.observation_size)
    count = int(np.clip(_ALL_NUMBERS // max(size, 1), _FEWEST, _MOST))
    if source == "future":
        return runs.future(count)
    if source == "one step ahead":
        return runs.one_step_ahead(count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not joint paths")
        draws = runs.draws(count // (len(runs.jobs) if runs.chains else 2))
    return {name: np.concatenate(x) for name, x in (draws.posterior | draws.predictive).items()}


def of_draws(draws: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each is one of the draws, so the quantiles of counts are counts."""
    return np.quantile(draws.astype(float), levels, axis=0, method="inverted_cdf")
