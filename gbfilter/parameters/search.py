"""Minimise a fit's loss by L-BFGS, from several starts and whatever the units of the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from gbfilter.parameters.loss import Loss, typical_lengths

NEGLIGIBLE = 1e-2
"""A change in log density that is too small to matter."""
# Two searches agree if their losses differ by less than this.
_AGREEMENT = 1e-4
_RESTARTS = 5
# The spacing and the limit of the values tried for a logarithm that is stuck on a plateau.
_LEAP, _FARTHEST_LEAP = 1.5, 40.0
# An unbounded entry is searched in units of this many standard errors.
_ERRORS_PER_UNIT = 10.0
# The least eigenvalue of a Hessian with a unit diagonal that differences can tell from 0.
_RESOLVED = 1e-13


@dataclass(frozen=True)
class Search:
    """The search for one loss' minimum."""

    loss: Loss
    unbounded: np.ndarray
    """Which entries are in the data's units. The others are logarithms and the like."""
    jumps: float
    """The size of the loss' discontinuities. Gains that are small beside them are not chased."""
    max_iterations: int

    def run(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lowest position found, and the Hessian there."""
        position = self._lowest(starts)
        for _ in range(_RESTARTS):
            hessian = self.loss.hessian(position)
            units = self._units(position, hessian)
            tried = [position, *_leaps(position, hessian)]
            if self.unbounded.any():  # the units at the start may have been poor
                tried.append(self._descend(position, units))
            best = tried[np.argmin(self.loss.values(tried))]
            if not self.loss(best).value < self.loss(position).value - NEGLIGIBLE:
                return position, hessian
            position = self._descend(best, units)
        return position, self.loss.hessian(position)

    def has_converged(self, position: np.ndarray, hessian: np.ndarray) -> bool:
        """Whether a Newton step along each axis would gain next to nothing."""
        curvature = np.maximum(np.abs(np.diag(hessian)), np.finfo(float).eps / (1 + position**2))
        gain = np.sum(self.loss(position).gradient ** 2 / curvature) / 2
        return bool(gain < max(NEGLIGIBLE, self.jumps))

    def _lowest(self, starts: np.ndarray) -> np.ndarray:
        """The best of the descents' ends. If those from the first half agree, it stops there."""
        loss, units = self.loss, np.eye(starts.shape[1])
        if self.unbounded.any():
            units = self._units(starts[0], loss.hessian(starts[0]))
        descend, half = partial(self._descend, units=units), max(len(starts) // 2, 2)
        ends = loss.each(descend, starts[:half])
        if not np.ptp(loss.values(ends)) < max(_AGREEMENT, self.jumps):
            ends += loss.each(descend, starts[half:])
        return ends[np.argmin(loss.values(ends))]

    def _units(self, position: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """A matrix of moves with like curvatures, in which the unbounded entries are uncoupled."""
        lengths = typical_lengths(position, hessian, _ERRORS_PER_UNIT)
        units = np.diag(np.where(self.unbounded, lengths, 1.0))
        block = np.ix_(*[self.unbounded & (np.diag(hessian) > 0)] * 2)
        errors = np.diag(hessian[block]) ** -0.5
        values, vectors = np.linalg.eigh(errors[:, None] * hessian[block] * errors)
        if np.all(values > _RESOLVED):
            units[block] = units[block] @ vectors / np.sqrt(values)
        return units

    def _descend(self, position: np.ndarray, units: np.ndarray) -> np.ndarray:
        """Where L-BFGS ends."""
        from scipy.optimize import minimize  # slow to import

        left, value, jumps = self.max_iterations, self.loss(position).value, self.jumps
        for _ in range(_RESTARTS):  # a search that steps out of bounds stops short

            def bounded(
                x: np.ndarray, start: np.ndarray = position, worst: float = value + abs(value) + 1
            ) -> Any:
                found, gradient, _ = self.loss(start + units @ x)
                return found if found < np.inf else worst, gradient @ units

            options = {"maxiter": left, "ftol": 1e-14, "gtol": 1e-7}
            if jumps:
                options |= {
                    "ftol": jumps / 500 / max(abs(value), 1),
                    "gtol": jumps / 10,
                    "maxls": 6,
                }
            found = minimize(
                bounded, np.zeros_like(position), jac=True, method="L-BFGS-B", options=options
            )
            gain, value, left = value - found.fun, found.fun, left - found.nit
            position = position + units @ found.x
            if gain < max(1e-6, jumps / 5) or left <= 0:
                break
        return position


def _leaps(position: np.ndarray, hessian: np.ndarray) -> Iterator[np.ndarray]:
    """Move each entry whose curvature is slight: upwards, or back from an upper bound.

    The logarithm of a scale that is far too small has no gradient, so a descent stops there. None
    goes down towards a scale of 0, where a density may have no bound.
    """
    for entry in np.flatnonzero(np.diag(hessian) < 1):
        lowest = np.clip(position[entry], -_FARTHEST_LEAP, 0)
        for value in np.arange(lowest, _FARTHEST_LEAP, _LEAP):
            yield np.where(np.arange(len(position)) == entry, value, position)
