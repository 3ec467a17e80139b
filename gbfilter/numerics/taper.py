"""Correlations that fall to zero with distance (Gaspari and Cohn, 1999, eq. 4.10)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gbfilter.options import Options


@dataclass(frozen=True, eq=False, repr=False)
class GaspariCohn(Options):
    """A taper that localizes an ensemble filter, so that an observation acts only nearby.

    Args:
        half_width: The taper is 0.21 at this distance, and 0 from twice it.
        state_positions: A number, or a row of coordinates, for each entry of the random carry or of
            a field in it; by default 0, 1, 2 and so on. Every part of the state with that many
            entries takes these positions. Any other part, such as a static coefficient, is global.
        observation_positions: The same for each observed entry. By default those of the state,
            which needs one observed entry for each.
        period: The circumference of a ring; or one for each coordinate, with `None` for an axis
            that does not wrap.

    References:
        Gaspari and Cohn (1999).

    Examples:
        >>> import gbfilter as gb
        >>> ring = gb.GaspariCohn(5.0, observation_positions=range(0, 40, 2), period=40)
        >>> solver = gb.LETKF(10, localization=ring)  # 40 points, with a sensor at every second one
    """

    half_width: float
    state_positions: ArrayLike | None = None
    observation_positions: ArrayLike | None = None
    period: Any = None

    def __post_init__(self) -> None:
        self._require_number("half_width")
        for name in ("state_positions", "observation_positions"):
            if getattr(self, name) is not None:
                positions = np.array(getattr(self, name), float)
                if positions.ndim not in (1, 2) or not np.isfinite(positions).all():
                    self._reject(name, "finite, with one number or one row for each entry")
                object.__setattr__(self, name, positions.reshape(len(positions), -1))
        if not (self._periods > 0).all():
            self._reject("period", "positive, or None for no wrapping")

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The taper between positions, which broadcast and have coordinates on the last axis."""
        gaps = np.abs(first - second) % self._periods
        r = np.linalg.norm(np.minimum(gaps, self._periods - gaps), axis=-1) / self.half_width
        near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], np.minimum(r, 1))
        outer = np.clip(r, 1, 2)
        far = (2 - outer) ** 4 * (outer**2 + 2 * outer - 1 / 2) / (12 * outer)
        return np.where(r <= 1, near, far)

    def correlation(self, positions: np.ndarray) -> np.ndarray:
        """The taper among positions, made positive semi-definite where a ring is short for it."""
        values, vectors = np.linalg.eigh(self.between(positions[:, None], positions))
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T
        scale = np.sqrt(np.diag(matrix))
        return matrix / scale / scale[:, None]

    def neighbours(self, centres: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each centre, the indices of the `others` in reach and their tapers, padded with 0."""
        from scipy.spatial import KDTree  # slow to import

        box = np.broadcast_to(np.where(np.isinf(self._periods), 0, self._periods), others.shape[1:])

        def wrapped(points: np.ndarray) -> np.ndarray:
            size = np.where(box > 0, box, 1)
            return np.where(
                box > 0, points % size % size, points
            )  # a tiny negative wraps to `size`

        tree, reach = KDTree(wrapped(others), boxsize=box), 2 * self.half_width * (1 - 1e-12)
        most = max(1, tree.query_ball_point(wrapped(centres), reach, return_length=True).max())
        indices = tree.query(wrapped(centres), range(1, most + 1))[1]
        return indices, self.between(centres[:, None], others[indices])

    def mismatch(self, *positions: np.ndarray) -> str | None:
        """Why these positions cannot be compared, if they cannot."""
        axes = {points.shape[1] for points in positions}
        if len(axes) > 1 or len(self._periods) not in {1, *axes}:
            return "the positions and the period have different numbers of coordinates"
        return None

    @property
    def _periods(self) -> np.ndarray:
        periods = self.period if np.ndim(self.period) else [self.period]
        return np.array([np.inf if period is None else period for period in periods], float)

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        given = (self.state_positions, self.observation_positions, self._periods)
        arrays = [() if x is None else x for x in given]
        return self.half_width, *((x.shape, x.tobytes()) for x in map(np.asarray, arrays))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GaspariCohn) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        period = "" if self.period is None else f", period={self.period}"
        return f"GaspariCohn({self.half_width:g}{period})"

    __str__ = __repr__
