"""Forecast with the uncertainty of the parameters, by mixing the forecasts under some draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from scipy.special import softmax

from gbfilter.diagnostics.results.building import finished
from gbfilter.diagnostics.results.result import Result
from gbfilter.engine.planning.pairing import read_any
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.engine.running.forecast_padding import padded_for_forecast
from gbfilter.engine.running.job_reuse import solver_for_any
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.errors import quoted, warn
from gbfilter.parameters.estimates.many import Estimates
from gbfilter.parameters.objective.free_sites import with_laplace
from gbfilter.parameters.objective.posterior import Posterior
from gbfilter.parameters.optimiser.loss import Loss
from gbfilter.parameters.optimiser.noisy_search import NoisyLoss, climb, refine
from gbfilter.parameters.optimiser.search import Search
from gbfilter.parameters.sampling.bridge import effective_share, resampled
from gbfilter.runtime.precision import working_precision
from gbfilter.runtime.random_keys import as_keys, numpy_generator, split_on_host
from gbfilter.solvers.fit_scores import is_robust

_ITERATIONS = 200
# The proposal is a Student-t with these degrees of freedom. It is fitted again to the weighted
# draws until this share of them is effective.
_DEGREES, _ENOUGH, _MOST_ROUNDS = 5, 0.3, 4
_PROPOSALS, _KEPT, _FEWEST_EFFECTIVE = 256, 64, 20


def pooled_forecast(
    setup: Setup, key: Array, steps: int, draws: Mapping[str, np.ndarray], args: Any, kwargs: Any
) -> Result:
    """The equal mixture of forecasts. Each parameter's `draws` are on a first axis."""
    first = {name: x[0, ...] for name, x in draws.items()}
    with working_precision():
        arguments = padded_for_forecast(setup.at(first), args, kwargs, steps)
        job = setup.at(first).job(key, arguments)
    inputs, count = job.model.inputs, len(next(iter(draws.values())))
    slots = {i: name for i, x in enumerate(inputs) for name, own in first.items() if x is own}
    job, jobs = replace(job, solver=solver_for_any(job, slots)), []
    for row, own_key in enumerate(split_on_host(key, (count,))):
        own = tuple(draws[slots[i]][row, ...] if i in slots else x for i, x in enumerate(inputs))
        jobs.append(replace(job, key=as_keys(own_key), model=replace(job.model, inputs=own)))
    runs = PooledRuns(tuple(jobs), first=job.model.length - steps)
    return finished(runs, arguments, runs.summaries())


def forecast_after_fit(
    setup: Setup, use_prior: bool, key: Array, steps: int, estimate: Any, args: Any, kwargs: Any
) -> Result:
    """See `MAP.forecast`."""
    if not isinstance(estimate, Mapping) or isinstance(estimate, Estimates):
        raise TypeError(
            "`forecast` takes the result of `run` after the number of steps, as in "
            f"`fit.forecast(key, 12, estimate, y)`; got {type(estimate).__name__}."
        )
    setup = replace(setup, labels=setup.labels.after_fit(estimate))
    rng = numpy_generator(key)
    with working_precision():
        try:
            arguments = prepare(setup, args, kwargs)
            read_any(setup, arguments)
        except (TypeError, ValueError):  # its covariates go on into the future
            arguments = padded_for_forecast(setup.with_estimate(estimate), args, kwargs, steps)
        setup = with_laplace(setup, arguments)
        posterior = Posterior.of(setup, arguments, optimising=True)
        if absent := posterior.priors.placeholders().keys() - estimate.keys():
            raise TypeError(f"The estimate has no value for {quoted(sorted(absent))}.")
        names = posterior.priors.placeholders()
        start = posterior.positions.position_of({name: estimate[name] for name in names})
        loss, mode, hessian = _peak(posterior, use_prior, start, rng)
        each = [
            posterior.positions.values_at(x).values
            for x in _importance_draws(loss, mode, hessian, rng)
        ]
    draws = {name: np.stack([x[name] for x in each]) for name in names}
    return pooled_forecast(setup, key, steps, draws, args, kwargs)


def _peak(
    posterior: Posterior, use_prior: bool, start: np.ndarray, rng: np.random.Generator
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The loss of the unconstrained position, with its mode and Hessian.

    That has a proper peak even where a scale is estimated at zero.
    """
    if not posterior.has_gradient:
        noisy = NoisyLoss(posterior.terms, posterior.size, rng, use_prior, jacobian=True)
        return noisy, *refine(noisy, climb(noisy, start, np.full(len(start), 0.3)))[:2]
    loss = Loss(posterior.terms, posterior.size, np.uint64(0), use_prior, jacobian=True)
    if posterior.terms.by_matrices and not loss.is_finite_around(start):
        return _peak(replace(posterior, allows_matrices=False), use_prior, start, rng)
    search = Search(
        loss,
        posterior.unbounded,
        posterior.example.solver.likelihood_jumps,
        _ITERATIONS,
    )
    mode, hessian = search.run(start[None])
    if search.jumps or is_robust(posterior.example.divergence):
        hessian = loss.hessian_across_kinks(mode, hessian)
    return loss, mode, hessian


def _importance_draws(
    loss: Any, mode: np.ndarray, hessian: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Equally weighted positions from the density `exp(−loss)`, given its mode and curvature."""
    centre, size = mode, len(mode)
    scale = np.abs(np.diag(hessian)).clip(1e-300) ** -0.5
    values, axes = np.linalg.eigh(scale[:, None] * hessian * scale)
    root = scale[:, None] * axes / np.sqrt(np.abs(values).clip(1e-12))
    for _ in range(_MOST_ROUNDS):
        count = _PROPOSALS * -(-size // 4) // 2
        white = rng.normal(size=(count, size)) / np.sqrt(
            rng.chisquare(_DEGREES, (count, 1)) / _DEGREES
        )
        white = np.vstack([white, -white])
        positions = centre + white @ root.T
        log_proposal = -(_DEGREES + size) / 2 * np.log1p(np.sum(white**2, axis=1) / _DEGREES)
        log_weights = -loss.values(positions) - log_proposal
        if (share := effective_share(log_weights)) >= _ENOUGH or not share:
            break
        weights = softmax(log_weights / (1 if share * len(white) > 4 * size else 2))
        moves = positions - (centre := weights @ positions)
        root = np.linalg.cholesky(0.8 * (moves.T * weights) @ moves + 0.2 * root @ root.T)
    if share * len(white) < _FEWEST_EFFECTIVE:
        warn(
            "The parameters' posterior is far from a Gaussian, so this forecast allows for only a "
            "part of their uncertainty. Use the `forecast` of gb.MCMC."
        )
    chosen = resampled(rng, log_weights) if share else np.zeros(len(white), int)
    return (positions if share else mode[None])[chosen[:: len(chosen) // _KEPT]]
