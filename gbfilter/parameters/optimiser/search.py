"""Minimise a fit's loss by BFGS, from several starts and whatever the units of the data."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbfilter.parameters.optimiser.descent import End, descend, in_step
from gbfilter.parameters.optimiser.loss import Loss, typical_lengths

NEGLIGIBLE = 1e-2
"""A change in log density that is too small to matter."""
NEARLY_SINGULAR = 1e-2
"""An eigenvalue of a Hessian with a unit diagonal that may be due to a slight gradient alone."""
# Two searches agree if their losses differ by less than this.
_AGREEMENT = 1e-4
# A descent ends when it has less than this to gain: one of several, and the last.
_ROUGH, _FINE = 1e-6, 1e-8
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
        end = self._lowest(starts)
        position, left = end.position, self.max_iterations - end.iterations
        for _ in range(_RESTARTS):
            hessian, value = self.loss.hessian(position), self.loss(position).value
            units = self._units(position, hessian, np.ones_like(self.unbounded), errors=1.0)
            (end,) = self._descend([position], units, left, _FINE)
            if leaps := [*_leaps(position, hessian)]:
                values = self.loss.values(leaps)
                if values.min() < end.value - NEGLIGIBLE:
                    leap = leaps[values.argmin()]
                    (end,) = self._descend([leap], self._first_units(leap), self.max_iterations)
            position, left = end.position, left - end.iterations
            if value - end.value < max(10 * _ROUGH, self.jumps / 5):
                return self._polished(position, hessian)
        return position, self.loss.hessian(position)

    def has_converged(self, position: np.ndarray, hessian: np.ndarray) -> bool:
        """Whether a Newton step along each axis would gain next to nothing."""
        curvature = np.maximum(np.abs(np.diag(hessian)), np.finfo(float).eps / (1 + position**2))
        gain = np.sum(self.loss(position).gradient ** 2 / curvature) / 2
        return bool(gain < max(NEGLIGIBLE, self.jumps))

    def _polished(self, position: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same; or, if the Hessian is nearly singular, both after some of Newton's steps.

        Beside a curved ridge, the slightest gradient gives a curvature that the ridge lacks.
        """
        if not np.isfinite(hessian).all():
            return position, hessian
        if scaled_eigenvectors(hessian, np.abs(np.diag(hessian)) > 1e-100)[1][0] >= NEARLY_SINGULAR:
            return position, hessian
        scale, values, vectors = scaled_eigenvectors(hessian, np.diag(hessian) > NEGLIGIBLE)
        firm = values >= NEARLY_SINGULAR
        axes = scale[:, None] * vectors[:, firm]
        for _ in range(3):
            here = self.loss(position)
            moved = position - axes @ (here.gradient @ axes / values[firm])
            position = moved if self.loss(moved).value <= here.value + 1e-12 else position
        return position, self.loss.hessian(position)

    def _lowest(self, starts: np.ndarray) -> End:
        """The best of the descents' ends. If those from the first half agree, it stops there."""
        units, half = self._first_units(starts[0]), max(len(starts) // 2, 2)
        ends = self._descend(starts[:half], units, self.max_iterations)
        if not np.ptp([end.value for end in ends]) < max(_AGREEMENT, self.jumps):
            ends += self._descend(starts[half:], units, self.max_iterations)
        return min(ends, key=lambda end: end.value)

    def _first_units(self, start: np.ndarray) -> np.ndarray:
        """Far from the minimum, only the entries in the data's units need a length of their own."""
        if not self.unbounded.any():
            return np.eye(len(start))
        return self._units(start, self.loss.hessian(start), self.unbounded, _ERRORS_PER_UNIT)

    def _units(
        self, position: np.ndarray, hessian: np.ndarray, chosen: np.ndarray, errors: float
    ) -> np.ndarray:
        """A matrix of moves of so many standard `errors`, which uncouple the `chosen` entries."""
        units = np.diag(np.where(chosen, typical_lengths(position, hessian, errors), 1.0))
        for coupled in (chosen, chosen & self.unbounded):
            block = np.ix_(*[coupled & (np.diag(hessian) > 0)] * 2)
            scale = np.diag(hessian[block]) ** -0.5
            values, vectors = np.linalg.eigh(scale[:, None] * hessian[block] * scale)
            if np.all(values > _RESOLVED):
                units[block] = units[block] @ vectors / np.sqrt(values)
                break
        return units

    def _descend(
        self, starts: Any, units: np.ndarray, iterations: int, tolerance: float = _ROUGH
    ) -> list[End]:
        tolerance = max(tolerance, self.jumps / 500)
        return in_step(self.loss, [descend(x, units, tolerance, iterations) for x in starts])


def scaled_eigenvectors(hessian: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, ...]:
    """Scales that give the `chosen` entries a unit diagonal, with the eigenvalues and vectors."""
    scale = np.where(chosen, np.abs(np.diag(hessian)), np.inf) ** -0.5
    return scale, *np.linalg.eigh(scale[:, None] * hessian * scale + np.diag(scale == 0))


def _leaps(position: np.ndarray, hessian: np.ndarray) -> Iterator[np.ndarray]:
    """Move each entry whose curvature is slight: upwards, or back from an upper bound.

    The logarithm of a scale that is far too small has no gradient, so a descent stops there. None
    goes down towards a scale of 0, where a density may have no bound.
    """
    for entry in np.flatnonzero(np.diag(hessian) < 1):
        lowest = np.clip(position[entry], -_FARTHEST_LEAP, 0)
        for value in np.arange(lowest, _FARTHEST_LEAP, _LEAP):
            yield np.where(np.arange(len(position)) == entry, value, position)
