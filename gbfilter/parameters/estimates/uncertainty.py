"""Standard errors and intervals of a fit, from the curvature at its maximum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from gbfilter.engine.passes import outputs
from gbfilter.parameters.estimates.estimate import COLUMNS, HALF_WIDTH, Later, labels_of
from gbfilter.parameters.objective.posterior import LogPosterior, Posterior
from gbfilter.parameters.optimiser.loss import Loss, typical_lengths
from gbfilter.parameters.optimiser.search import NEGLIGIBLE
from gbfilter.runtime.precision import compute, working_precision
from gbfilter.runtime.random_keys import fixed_key
from gbfilter.solvers.fit_scores import is_robust

# A bounded entry may be on its boundary if the curvature in its unconstrained value is below this.
_FLAT = 0.02
_LEAST_PUSH, _STEP, _BISECTIONS = 5.0, 1e-5, 16


def summary_table(
    posterior: Posterior,
    loss: Loss,
    position: np.ndarray,
    hessian: np.ndarray,
    coefficients: Later,
) -> pd.DataFrame:
    """See `Estimate.summary`. A robust score's covariance is a sandwich."""
    in_order = posterior.priors.model.structure.recording.sites

    def sites(position: np.ndarray) -> dict[str, Any]:
        with working_precision():
            chosen = posterior.positions.values_at(position)
        found = chosen.values | chosen.deterministic
        return {site.name: np.asarray(found[site.name]) for site in in_order if site.name in found}

    def entries(position: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in sites(position).values()])

    free = ~_on_boundary(loss, position, ~posterior.unbounded & (np.diag(hessian) < _FLAT))
    covariance = np.zeros_like(hessian)
    covariance[np.ix_(free, free)] = _inverse(hessian[np.ix_(free, free)])
    steps = _STEP * typical_lengths(position, hessian, errors=1e3)
    shares = partial(compute, _shares, posterior.terms)
    if (
        is_robust(posterior.example.divergence)
        and posterior.has_gradient
        and shares(position) is not None
    ):
        scores = _jacobian(lambda x: shares(x).ravel(), position, steps)
        covariance = covariance @ scores.T @ scores @ covariance

    centre, rows = entries(position), []
    off_boundary = entries(np.where(free, position, 0.0))
    for entry, slope in enumerate(_jacobian(entries, position, steps)):
        error = np.sqrt(slope @ covariance @ slope)
        if error > 0:  # move the parameters so as to change this entry most
            move = HALF_WIDTH * covariance @ slope / error
            ends = [
                _end(loss, entries, entry, position, x, centre[entry], error) for x in (-move, move)
            ]
            rows.append((centre[entry], error, *sorted(ends), False))
        else:
            held = bool(off_boundary[entry] != centre[entry])
            rows.append((centre[entry], np.nan, np.nan, np.nan, held))
    means, stds = coefficients()
    for name in means:
        for mean, std in zip(np.ravel(means[name]), np.ravel(stds[name]), strict=True):
            rows.append((mean, std, mean - HALF_WIDTH * std, mean + HALF_WIDTH * std, False))
    return pd.DataFrame(rows, labels_of(sites(position)) + labels_of(means), list(COLUMNS))


@jax.jit
def _shares(terms: LogPosterior, position: Array) -> Array | None:
    job = terms.job_at(terms.positions.unpack(position)[0].values)
    return outputs.fit_score(replace(job, key=fixed_key())).shares


def _on_boundary(loss: Loss, position: np.ndarray, suspects: np.ndarray) -> np.ndarray:
    """The suspects that fit no worse, or cannot be computed, when pushed far towards a bound."""
    found, pushes = np.zeros_like(suspects), np.diag(np.maximum(np.abs(position), _LEAST_PUSH))
    for entry in np.flatnonzero(suspects):
        rises = loss.values([position - pushes[entry], position + pushes[entry]])
        rises -= loss(position).value
        found[entry] = rises.min() < NEGLIGIBLE or rises[int(position[entry] > 0)] == np.inf
    return found


def _end(
    loss: Loss,
    entries: Callable[[np.ndarray], np.ndarray],
    entry: int,
    position: np.ndarray,
    move: np.ndarray,
    centre: float,
    error: float,
) -> float:
    """The end of an entry's interval, which is its value after a `move` of the position.

    Near a bound the transform can stretch that far beyond what the data allows. The end is then
    drawn back to where a likelihood-ratio test rejects it, but not inside the plain interval.
    """
    plain = HALF_WIDTH * error

    def at(share: float) -> float:
        return float(entries(position + share * move)[entry])

    if not abs((end := at(1.0)) - centre) > 2 * plain:
        return end
    inner, outer = 0.0, 1.0
    for _ in range(_BISECTIONS):
        share = (inner + outer) / 2
        rise = loss(position + share * move).value - loss(position).value
        rejected = abs(at(share) - centre) > plain and 2 * rise > HALF_WIDTH**2
        inner, outer = (inner, share) if rejected else (share, outer)
    return at(outer)


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """NaN unless this is a maximum."""
    try:
        np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:
        return np.full_like(hessian, np.nan)
    return np.linalg.inv(hessian)


def _jacobian(
    fn: Callable[[np.ndarray], np.ndarray], position: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    return np.stack([fn(position + x) - fn(position - x) for x in np.diag(steps)], 1) / (2 * steps)
