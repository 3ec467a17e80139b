"""Where each entry of a model's state and observation lies."""

from typing import NamedTuple

import numpy as np

from gbfilter.errors import ModelError
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.program.analysis.state_vector import Layout

# Local analyses are vectorised in batches of this size, which bounds their memory.
POINTS_AT_ONCE = 512


class Geometry(NamedTuple):
    """The state as fields over one set of points, and global entries."""

    taper: GaspariCohn
    points: np.ndarray
    sensors: np.ndarray
    fields: np.ndarray
    """For each point, the state's entries that lie there."""
    elsewhere: np.ndarray
    """The global entries."""

    def cross_taper(self) -> np.ndarray:
        """The taper between each entry of the state and each sensor.

        A global entry gets about the average of what each neighbourhood would tell it. Tapered
        sensors seem independent, so their full sum would overshoot.
        """
        shares = self.taper.between(self.sensors[:, None], self.sensors).mean(axis=1)
        taper = np.tile(shares, (self.fields.size + self.elsewhere.size, 1))
        taper[self.fields] = self.taper.between(self.points[:, None], self.sensors)[:, None]
        return taper


def locate(taper: GaspariCohn, layout: Layout) -> Geometry:
    """Match a taper's positions to a model, or raise a `ModelError`."""
    structure = layout.structure
    moving = [layout.size([leaf.after]) for leaf in structure.random_carry]
    parts = [layout.size([var]) for var in layout.state]
    if taper.state_positions is None:
        points = np.arange(max(moving or parts or [0]), dtype=float)[:, None]
    else:
        points = np.asarray(taper.state_positions)
    count = len(points)
    if count not in moving and count == sum(moving):
        parts[: len(moving)] = [count]
    starts = [sum(parts[:i]) for i, size in enumerate(parts) if size == count]
    if not starts:
        raise ModelError(
            f"`state_positions` has {count} positions, and the state's parts have {parts} entries. "
            "Give one position for each entry of the carry."
        )
    sensors = (
        points if taper.observation_positions is None else np.asarray(taper.observation_positions)
    )
    if len(sensors) != structure.observation_size:
        raise ModelError(
            f"The model observes {structure.observation_size} entries a step, and the localization "
            f"has positions for {len(sensors)}. Give one for each in `observation_positions`."
        )
    if mismatch := taper.mismatch(points, sensors):
        raise ModelError(f"The localization cannot be used: {mismatch}.")
    fields = np.arange(count)[:, None] + starts
    return Geometry(taper, points, sensors, fields, np.setdiff1d(np.arange(sum(parts)), fields))
