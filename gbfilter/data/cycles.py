"""Find absent times that may be no gap, but a part of a cycle that the series never has.

Nothing here changes how times are read. It finds what a user must be warned about.
"""

import math

import numpy as np
import pandas as pd

from gbfilter.data.dates import time_words

# Of the endings 00 to 99, minutes use this share. Weeks, days and months use less.
_USED = 0.6
_COUNTS = {"year", "t", "step"}
# The name of each place in a week, a day and a year, as `strftime` writes it.
_PLACES = ("%A", "%H:00", "%B")


def rollovers(times: pd.Index, positions: np.ndarray) -> np.ndarray:
    """For each interval of some times on a grid, whether it may be the turn of a code's digits.

    The last digits of a code such as 202252, 202301 stop short of every round number that it
    passes. Those of a count do so only by chance.
    """
    skips = np.diff(positions) > 1
    found = np.zeros_like(skips)
    if times.dtype.kind not in "iuf" or not skips.any():
        return found
    numbers = times.to_numpy(float)
    size, step = np.abs(numbers).max(), np.ptp(numbers) / positions[-1]
    if size < 10_000 and step >= 1 and time_words(times.name) <= _COUNTS:
        return found
    for power in range(math.floor(math.log10(2 * step)) + 1, math.floor(math.log10(size)) + 1):
        rounds, endings = np.divmod(np.round(numbers / 10.0**power, 9), 1)
        passes = np.diff(rounds) > 0
        always_there = passes.sum() > 1 and np.ptp(endings[:-1][passes]) < 1e-6
        if skips[passes].all() and (endings.max() < _USED or always_there):
            found |= passes
    return found


def never_seen(present: pd.Index, absent: pd.Index, ahead: pd.Index) -> str | None:
    """A weekday, hour or month of `ahead` that was `absent` in several gaps and never `present`."""
    if not isinstance(present, pd.DatetimeIndex | pd.PeriodIndex) or not len(absent):
        return None
    gaps = present.searchsorted(absent)
    for form in _PLACES:
        skipped = absent.strftime(form)
        for place in ahead.strftime(form).unique().difference(present.strftime(form), sort=False):
            if len(np.unique(gaps[skipped == place])) > 1:
                return str(place)
    return None
