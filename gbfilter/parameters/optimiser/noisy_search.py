"""Maximise a likelihood that has no gradient, or is a particle filter's noisy estimate.

Clouds of positions first climb from several starts, each by moving a Gaussian to its best members,
as in CMA-ES (Hansen, 2016). Near the top the noise hides single differences, so a quadratic is
fitted to all the values there, and Newton's method runs on that (Ionides and others, 2017). The fit
averages the noise away, and gives the Hessian and the maximum's own Monte Carlo error.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp

from gbfilter.parameters.objective.posterior import LogPosterior
from gbfilter.parameters.optimiser.loss import Evaluation
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.parallel import in_threads
from gbfilter.runtime.precision import in_float64

_BATCH, _REPLICATES = 4, 24
_MOST_GENERATIONS, _MOST_ROUNDS = 40, 12
# A cloud has arrived when its better half lies within this many units for each parameter.
_ARRIVED = 2.0
# The longest Newton step, in standard errors; and the gain below which a step is the last.
_LONGEST_STEP, _LAST_GAIN = 2.0, 0.1
# The design is never wider than this in an unconstrained value, unless the climb was.
_WIDEST = 1.5


class NoisyLoss:
    """The negative log posterior, with new random numbers at each call."""

    def __init__(
        self,
        terms: LogPosterior,
        size: int,
        rng: np.random.Generator,
        use_prior: bool,
        jacobian: bool = False,
    ) -> None:
        self._terms, self._use_prior, self._jacobian, self.rng = terms, use_prior, jacobian, rng
        self._compiled = executable(_at_each, terms, np.zeros((_BATCH, size)), self._seeds(_BATCH))

    def values(self, positions: np.ndarray) -> np.ndarray:
        """The loss at each position. It is infinite where it cannot be computed."""
        prior, jacobian, likelihood = self._rows(positions)
        total = likelihood + (prior if self._use_prior else 0) + (jacobian if self._jacobian else 0)
        return np.where(prior > -np.inf, -total, np.inf)

    def log_likelihood(self, position: np.ndarray) -> tuple[float, float, float]:
        """The log of the mean of several estimates, its standard error, and that of one of them."""
        found = self._rows(np.tile(position, (_REPLICATES, 1)))[2]
        if not np.isfinite(mean := logsumexp(found) - math.log(_REPLICATES)):
            return mean, math.inf, math.inf
        spread = found.std(ddof=1) if np.isfinite(found).all() else math.inf
        return mean, np.exp(found - mean).std(ddof=1) / _REPLICATES**0.5, spread

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        shape = (-(-len(positions) // _BATCH), _BATCH)
        batches = zip(
            np.resize(positions, (*shape, positions.shape[1])), self._seeds(shape), strict=True
        )
        found = in_threads(lambda batch: in_float64(self._compiled, self._terms, *batch), batches)
        return np.concatenate([*found], axis=1)[:, : len(positions)]

    def _seeds(self, shape: Any) -> np.ndarray:
        return self.rng.integers(2**64, size=shape, dtype=np.uint64)


@jax.jit
def _at_each(terms: LogPosterior, positions: Array, seeds: Array) -> Array:
    return lax.map(lambda point: jax.numpy.stack(terms(*point)), (positions, seeds)).T


class Cloud(NamedTuple):
    """A Gaussian over positions, with the loss that is typical of its better half."""

    centre: np.ndarray
    root: np.ndarray
    value: float = math.inf

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Positions in mirrored pairs."""
        half = rng.normal(size=(count // 2, len(self.centre))) @ self.root.T
        return self.centre + np.vstack([half, -half])


def climb(loss: NoisyLoss, start: np.ndarray, spread: np.ndarray) -> Cloud:
    """Move a cloud to its best members until it is about as wide as the peak."""
    size = len(start)
    cloud, count = Cloud(start, np.diag(spread)), 16 + 4 * size
    weights = np.log(count / 2 + 0.5) - np.log(np.arange(1, count // 2 + 1))
    weights /= weights.sum()
    for _ in range(_MOST_GENERATIONS):
        values = loss.values(positions := cloud.draw(loss.rng, count))
        best = np.argsort(values)[: count // 2]
        if not np.isfinite(values[best[0]]):
            cloud = cloud._replace(root=cloud.root / 2)
            continue
        shares = weights * np.isfinite(values[best])
        shares, moves = shares / shares.sum(), positions[best] - cloud.centre
        # Taken about the old centre, the covariance stays long in the direction of travel.
        covariance = (cloud.root @ cloud.root.T + (moves.T * shares) @ moves) / 2
        value, before = np.median(values[best]), cloud.value
        cloud = Cloud(cloud.centre + shares @ moves, np.linalg.cholesky(covariance), value)
        if value > before - 1 and value - values[best[0]] < _ARRIVED * size / 2:
            break
    return cloud


class Quadratic(NamedTuple):
    """The loss near its minimum. It stands in for a `Loss` in the summary of a fit."""

    position: np.ndarray
    hessian: np.ndarray
    """The inverse of the estimate's covariance, with the Monte Carlo error in it."""
    converged: bool
    log_likelihood: float = math.nan

    def values(self, positions: Iterable[np.ndarray]) -> np.ndarray:
        """The rise from the minimum to each position."""
        moves = np.array([*positions]) - self.position
        return np.sum(moves @ self.hessian * moves, axis=1) / 2

    def __call__(self, position: np.ndarray) -> Evaluation:
        slope = self.hessian @ (position - self.position)
        return Evaluation(self.values([position])[0], slope, self.log_likelihood)


def refine(loss: NoisyLoss, cloud: Cloud) -> Quadratic:
    """Newton's method on quadratics that are fitted to all the values near the current position."""
    size, widest = len(cloud.centre), max(_WIDEST, float(np.linalg.norm(cloud.root, 2)))
    count = max(32, 2 * (size + 1) * (size + 2))
    positions, values = np.zeros((0, size)), np.zeros(0)
    for number in range(_MOST_ROUNDS):
        new = cloud.draw(loss.rng, count)
        positions, values = np.vstack([positions, new]), np.r_[values, loss.values(new)]
        white = np.linalg.solve(cloud.root, (positions - cloud.centre).T).T
        slope, curvature, slope_error = _regression(white, values)
        found, axes = np.linalg.eigh(curvature)
        inverse = (axes / np.clip(found, 0.25, None)) @ axes.T
        step = -inverse @ slope
        step /= max(1, np.linalg.norm(step) / _LONGEST_STEP)
        settled = bool(-slope @ step / 2 < _LAST_GAIN * size**0.5)
        is_scaled = np.all((found < 3) & ((found > 1 / 3) | _is_at(widest, cloud.root @ axes)))
        exact = (axes / np.clip(found, 1e-3, None)) @ axes.T
        covariance = cloud.root @ (exact + inverse @ slope_error @ inverse) @ cloud.root.T
        turns, lengths, _ = np.linalg.svd(cloud.root @ axes / np.sqrt(np.clip(found, 0.25, 16)))
        cloud = Cloud(cloud.centre + cloud.root @ step, turns * np.minimum(lengths, widest))
        if settled and is_scaled and number >= 2:
            break
    return Quadratic(cloud.centre, np.linalg.inv(covariance), settled)


def _is_at(widest: float, directions: np.ndarray) -> np.ndarray:
    return np.linalg.norm(directions, axis=0) > widest / 2


def _regression(white: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """The slope and the curvature at 0, and the slope's covariance. Far points count for little."""
    size, finite = white.shape[1], np.isfinite(values)
    if not finite.any():
        return np.zeros(size), 16 * np.eye(size), np.eye(size)
    least = np.median(values[finite])
    values = np.minimum(values, least + 10 * size + 5 * (least - values.min()))
    rows, columns = np.triu_indices(size)
    design = np.column_stack([np.ones(len(white)), white, white[:, rows] * white[:, columns]])
    weights = np.exp(-np.sum(white**2, axis=1) / (4 * size))
    solve = np.linalg.pinv(design * weights[:, None]) * weights
    fit = solve @ values
    curvature = np.zeros((size, size))
    curvature[rows, columns] = fit[1 + size :]
    errors = solve[1 : 1 + size] * (values - design @ fit)
    return fit[1 : 1 + size], curvature + curvature.T, errors @ errors.T
