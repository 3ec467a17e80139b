"""The most probable parameters."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.engine.planning.time_steps import prepare
from gbfilter.errors import ModelError, quoted, require_count, warn
from gbfilter.filter import Filter
from gbfilter.graph.traced_functions import TracedFunction
from gbfilter.parameters.estimate import Estimate
from gbfilter.parameters.marginal import setup_of, warn_of_laplace, with_laplace
from gbfilter.parameters.posterior import Posterior, seed_of
from gbfilter.parameters.uncertainty import estimate_at
from gbfilter.runtime.precision import to_numpy, working_precision
from gbfilter.runtime.random_keys import check_key

# The search has converged if a Newton step along each axis would gain less log density than this.
_NEGLIGIBLE = 1e-2
_RESTARTS = 5
# The spacing and the limit of the values tried for a logarithm that is stuck on a plateau.
_LEAP, _FARTHEST_LEAP = 1.5, 40.0
# Parameters are confounded if the Hessian, scaled to a unit diagonal, has an eigenvalue below this.
_SINGULAR = 1e-6

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]


class MAP:
    """Maximise the parameters' posterior density, in their own units, by L-BFGS.

    Args:
        model: A program, or a `Filter` to choose the solver, the divergence and fixed `params`.
        use_prior: `False` is maximum likelihood, for which a prior gives only the support.
        num_starts: The number of searches, from the best of 64 scattered points.
        max_iterations: The cap on each search.
    """

    def __init__(
        self,
        model: Filter | Callable[..., Any],
        use_prior: bool = True,
        *,
        num_starts: int = 6,
        max_iterations: int = 500,
    ) -> None:
        self._setup, self._use_prior = setup_of(model), bool(use_prior)
        self._num_starts = require_count("MAP", "num_starts", num_starts)
        self._max_iterations = require_count("MAP", "max_iterations", max_iterations)

    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Estimate:
        """A dict for `params=`, with any that were already fixed. The arguments are the model's.

        It also has `summary()`, `log_likelihood`, `aic` and `bic`.
        """
        check_key(rng_key)
        with working_precision():
            arguments = prepare(self._setup, args, kwargs)
            setup = with_laplace(self._setup, arguments)
            posterior = Posterior.of(setup, arguments, optimising=True)
            if setup is not self._setup:
                warn_of_laplace()
            solver = posterior.example.solver
            if solver.noisy_likelihood:
                raise ModelError(
                    f"MAP needs a smooth likelihood, and that of {type(solver).__name__} is a "
                    "noisy estimate. Use gb.MCMC or gb.SMC, or pass a Filter with a Gaussian "
                    "solver."
                )
            terms, seed, jumps = posterior.terms, seed_of(rng_key), solver.likelihood_jumps

            def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
                value, gradient = to_numpy(_loss(position, terms, seed, self._use_prior))
                usable = np.isfinite(value) and np.isfinite(gradient).all()
                return (float(value), gradient) if usable else (np.inf, np.zeros_like(gradient))

            candidates = posterior.candidates(rng_key)
            starts = posterior.best(candidates, [-loss(x)[0] for x in candidates], self._num_starts)
            position = min(
                (self._descend(loss, x, jumps) for x in starts), key=lambda x: loss(x)[0]
            )
            position, hessian = self._off_plateaus(loss, position, jumps)
            values = to_numpy(posterior.unpack(jnp.asarray(position))[0].values)
            curvature = np.maximum(np.abs(np.diag(hessian)), np.finfo(float).eps)
            if not np.sum(loss(position)[1] ** 2 / curvature) / 2 < max(_NEGLIGIBLE, jumps):
                warn(
                    f"MAP has not converged for {quoted(values)}: the density still rises. Raise "
                    "`max_iterations`; or, if a scale is heading for 0, give it a prior that keeps "
                    "it away."
                )
            elif (flat := _flat_direction(hessian)) is not None:
                moved = to_numpy(posterior.unpack(position + flat)[0].values)
                names = [name for name, x in values.items() if np.any(moved[name] != x)]
                warn(
                    f"The data does not determine {quoted(names)}: other values fit as well as "
                    "these. Fix one with `params=`, or use a prior."
                )
            observed = posterior.review(position).observed
            readings = sum(int(np.sum(~np.isnan(x))) for x in observed.values())
            score = -float(_loss(position, terms, seed, False)[0])
            return estimate_at(posterior, position, hessian, score, readings)

    def _off_plateaus(
        self, loss: Loss, position: np.ndarray, jumps: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """A position that no leap of a poorly determined entry improves, and the Hessian there.

        The logarithm of a scale that is far too small has no gradient, so a search stops there.
        """
        for _ in range(_RESTARTS):
            hessian = _hessian(loss, position)
            best = min(_leaps(position, hessian), key=lambda x: loss(x)[0], default=position)
            if not loss(best)[0] < loss(position)[0] - _NEGLIGIBLE:
                return position, hessian
            position = self._descend(loss, best, jumps)
        return position, _hessian(loss, position)

    def _descend(self, loss: Loss, position: np.ndarray, jumps: float) -> np.ndarray:
        """Where a search ends. It does not chase gains that are small beside the loss' `jumps`."""
        from scipy.optimize import minimize  # slow to import

        left, value = self._max_iterations, loss(position)[0]
        for _ in range(_RESTARTS):  # a search that steps out of bounds stops short

            def bounded(x: np.ndarray, worst: float = value + abs(value) + 1) -> Any:
                found, gradient = loss(x)
                return (found, gradient) if found < np.inf else (worst, gradient)

            options = {"maxiter": left, "ftol": 1e-14, "gtol": 1e-7}
            if jumps:
                options |= {
                    "ftol": jumps / 500 / max(abs(value), 1),
                    "gtol": jumps / 10,
                    "maxls": 6,
                }
            found = minimize(bounded, position, jac=True, method="L-BFGS-B", options=options)
            gain, position, value, left = value - found.fun, found.x, found.fun, left - found.nit
            if gain < max(1e-6, jumps / 5) or left <= 0:
                break
        return position


@jax.jit
@jax.value_and_grad
def _loss(position: Array, terms: TracedFunction, seed: Array, use_prior: Array) -> Array:
    prior, _, likelihood = terms(position, seed)
    return -likelihood - jax.lax.cond(use_prior, lambda: prior, lambda: jax.numpy.zeros_like(prior))


def _leaps(position: np.ndarray, hessian: np.ndarray) -> Iterator[np.ndarray]:
    """Move each entry whose curvature is slight: upwards, or back from an upper bound.

    None goes down towards a scale of 0, where a density may have no bound.
    """
    for entry in np.flatnonzero(np.diag(hessian) < 1):
        lowest = np.clip(position[entry], -_FARTHEST_LEAP, 0)
        for value in np.arange(lowest, _FARTHEST_LEAP, _LEAP):
            yield np.where(np.arange(len(position)) == entry, value, position)


def _hessian(loss: Loss, position: np.ndarray) -> np.ndarray:
    """By central differences of the gradient."""
    steps = 1e-5 * (1 + np.abs(position))
    rows = [loss(position + step)[1] - loss(position - step)[1] for step in np.diag(steps)]
    hessian = np.array(rows) / (2 * steps[:, None])
    return (hessian + hessian.T) / 2


def _flat_direction(hessian: np.ndarray) -> np.ndarray | None:
    """A move that leaves the density as it is. A scale that has gone to 0 does not count."""
    curvature = np.diag(hessian)
    if not curvature.all():
        return 1.0 * (curvature == 0)
    scale = np.where(curvature > _NEGLIGIBLE, np.abs(curvature), np.inf) ** -0.5
    values, vectors = np.linalg.eigh(scale[:, None] * hessian * scale + np.diag(scale == 0))
    return scale * vectors[:, 0] * (np.abs(vectors[:, 0]) > 0.01) if values[0] < _SINGULAR else None
