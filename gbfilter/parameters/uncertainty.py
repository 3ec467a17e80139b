"""Standard errors and intervals of a fit, from the curvature at its maximum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gbfilter.engine.loop import outputs
from gbfilter.engine.loop.job import Job
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.parameters.estimate import COLUMNS, HALF_WIDTH, Estimate, Later, Quality, labels_of
from gbfilter.parameters.objectives import is_robust, robust_shares
from gbfilter.parameters.posterior import Posterior, evaluated
from gbfilter.runtime.precision import compute
from gbfilter.runtime.random_keys import fixed_key

# A bounded entry is on its boundary if the curvature in its unconstrained value is below this.
_FLAT = 0.02
_STEP = 1e-5


def estimate_at(
    posterior: Posterior, position: np.ndarray, hessian: np.ndarray, score: float, readings: int
) -> Estimate:
    """The result of a fit. The program is read now, and what is dear is computed on request."""
    chosen, example = posterior.values_at(position), posterior.example
    structure, values = example.model.structure, chosen.values
    flat = [site for site in structure.free if site.flat]
    starts = _moments(posterior, values, {*posterior.priors.starts, *(s.name for s in flat)}, True)
    coefficients = _moments(posterior, values, {s.name for s in structure.coefficients}, False)
    others = {name: Later(None, x) for name, x in chosen.deterministic.items()}
    for sites, moments in ((structure.coefficients, coefficients), (structure.free, starts)):
        for site in sites:
            if moments is coefficients or site.flat or site.name in posterior.priors.starts:
                others.setdefault(site.name, Later(partial(_mean, moments, site.name)))
    if not flat:  # with these the program needs no filter
        values |= {name: others[name]() for name in posterior.priors.starts}

    shares = None
    if is_robust(example.divergence) and not example.solver.uses_whole_path:
        key = fixed_key()
        shares = trace_function(lambda x: robust_shares(posterior.job(x, key, False)), position)
    size = len(position) + sum(site.distribution.noise_size for site in flat)
    quality = Quality(score if example.divergence.ordinary else np.nan, size, readings)
    table = Later(partial(_table, posterior, position, hessian, shares, coefficients))
    return Estimate({**posterior.setup.params, **values}, quality, others, table)


def _moments(posterior: Posterior, values: dict[str, Any], names: set[str], smooth: bool) -> Later:
    """The means and standard deviations of some sites that are integrated out."""
    if not names:
        return Later(None, ({}, {}))
    setup = replace(posterior.setup.fixing(values), keep=frozenset(names))
    return Later(partial(_moments_of, setup.job(fixed_key(), posterior.arguments, smooth)))


def _moments_of(job: Job) -> tuple[dict[str, Any], dict[str, Any]]:
    return compute(outputs.summary, job)[:2]


def _mean(moments: Later, name: str) -> Any:
    return moments()[0][name]


def _table(
    posterior: Posterior,
    position: np.ndarray,
    hessian: np.ndarray,
    shares: TracedFunction | None,
    coefficients: Later,
) -> pd.DataFrame:
    def sites(position: np.ndarray) -> dict[str, Any]:
        chosen = posterior.values_at(position)
        return {name: np.asarray(x) for name, x in (chosen.values | chosen.deterministic).items()}

    def entries(position: np.ndarray) -> np.ndarray:
        return np.concatenate([np.ravel(x) for x in sites(position).values()])

    centre, slopes = entries(position), _jacobian(entries, position)
    bent = [
        not np.allclose(entries(position + x) - centre, centre - entries(position - x), 0.1, 0)
        for x in np.eye(len(position))
    ]
    free = ~((np.diag(hessian) < _FLAT) & np.array(bent))
    covariance = np.zeros_like(hessian)
    covariance[np.ix_(free, free)] = _inverse(hessian[np.ix_(free, free)])
    if shares is not None:
        scores = _jacobian(lambda x: np.ravel(compute(evaluated, shares, x)), position)
        covariance = covariance @ scores.T @ scores @ covariance

    rows = []
    for entry, slope in enumerate(slopes):
        error = np.sqrt(slope @ covariance @ slope)
        if error > 0:  # move the parameters so as to change this entry most
            move = HALF_WIDTH * covariance @ slope / error
            ends = sorted(entries(position + side * move)[entry] for side in (-1, 1))
            rows.append((centre[entry], error, *ends, False))
        else:
            moved = entries(position - np.sign(position) * np.abs(position) * ~free)[entry]
            rows.append((centre[entry], np.nan, np.nan, np.nan, bool(moved != centre[entry])))
    means, stds = coefficients()
    for name in means:
        for mean, std in zip(np.ravel(means[name]), np.ravel(stds[name]), strict=True):
            rows.append((mean, std, mean - HALF_WIDTH * std, mean + HALF_WIDTH * std, False))
    return pd.DataFrame(rows, labels_of(sites(position)) + labels_of(means), list(COLUMNS))


def _inverse(hessian: np.ndarray) -> np.ndarray:
    """NaN unless this is a maximum."""
    try:
        np.linalg.cholesky(hessian)
    except np.linalg.LinAlgError:
        return np.full_like(hessian, np.nan)
    return np.linalg.inv(hessian)


def _jacobian(fn: Callable[[np.ndarray], np.ndarray], position: np.ndarray) -> np.ndarray:
    steps = _STEP * (1 + np.abs(position))
    return np.stack([fn(position + x) - fn(position - x) for x in np.diag(steps)], 1) / (2 * steps)
