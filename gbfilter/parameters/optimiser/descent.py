"""One descent by BFGS, as a generator, so that several can share each call of the compiled loss.

The line search asks only for the weak Wolfe conditions, which also suits a loss with kinks (Lewis
and Overton, 2013).
"""

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from gbfilter.parameters.optimiser.loss import Evaluation, Loss

# A step must gain this share of what its slope promises, and leave at most that share of the slope.
_SUFFICIENT, _FLATTENED = 1e-4, 0.9
_TRIALS = 25


class End(NamedTuple):
    """Where a descent stopped."""

    position: np.ndarray
    value: float
    iterations: int


Descent = Generator[np.ndarray, Evaluation, End]
"""It yields each position at which it needs the loss, and is sent that."""


def in_step(loss: Loss, descents: Sequence[Descent]) -> list[End]:
    """Run some descents to their ends."""
    wanted, ends = {descent: next(descent) for descent in descents}, {}
    while wanted:
        for descent, found in zip([*wanted], loss.each([*wanted.values()]), strict=True):
            try:
                wanted[descent] = descent.send(found)
            except StopIteration as stop:
                ends[descent] = stop.value
                del wanted[descent]
    return [ends[descent] for descent in descents]


def descend(start: np.ndarray, units: np.ndarray, tolerance: float, iterations: int) -> Descent:
    """Go down until a step neither gains nor promises the `tolerance`.

    The columns of `units` are moves of about one standard error. The first step is at most one.
    """
    position, here = start, (yield start)
    gradient, inverse, count = here.gradient @ units, np.eye(len(start)), 0
    while count < iterations and (length := math.sqrt(gradient @ gradient)) > 0:
        direction = -inverse @ gradient if count else -gradient / max(length, 1)
        if not (slope := float(direction @ gradient)) < 0:
            break
        move = units @ direction
        share, there = yield from _line_search(position, here, move, slope, tolerance)
        if not share:
            break
        gain, step = here.value - there.value, share * direction
        change = there.gradient @ units - gradient
        position, here, gradient = position + share * move, there, gradient + change
        if (curvature := float(step @ change)) > 0:
            inverse = _updated(inverse, step, change, curvature, is_first=not count)
        count += 1
        if max(gain / 100, gradient @ inverse @ gradient / 2) < tolerance:
            break
    return End(position, here.value, count)


def _line_search(
    position: np.ndarray, here: Evaluation, move: np.ndarray, slope: float, tolerance: float
) -> Generator[np.ndarray, Evaluation, tuple[float, Evaluation]]:
    """The share of a move to take, which is 0 if none gains anything, and the loss there."""
    short, long, share, best = 0.0, math.inf, 1.0, here
    for _ in range(_TRIALS):
        found = yield position + share * move
        excess = found.value - here.value - share * slope
        if found.value > min(here.value + _SUFFICIENT * share * slope, best.value):
            long, parabola = share, -slope * share**2 / (2 * excess)
            share = (short + long) / 2 if short else min(max(parabola, long / 10), long / 2)
        else:
            short, best = share, found
            if found.gradient @ move >= _FLATTENED * slope:
                break
            share = min(4 * short, (short + long) / 2)
        if -slope * (long - short) < tolerance:
            break
    return short, best


def _updated(
    inverse: np.ndarray, step: np.ndarray, change: np.ndarray, curvature: float, is_first: bool
) -> np.ndarray:
    """The next inverse Hessian. It is enlarged first if the loss is flatter than it expects.

    Otherwise it would take many steps to forget a steep start (Al-Baali, 1998).
    """
    image = inverse @ change
    expected = float(change @ image)
    if is_first or expected < curvature:
        factor = curvature / expected
        inverse, image, expected = factor * inverse, factor * image, curvature
    half = step[:, None] * ((1 + expected / curvature) / 2 * step - image)
    return inverse + (half + half.T) / curvature
