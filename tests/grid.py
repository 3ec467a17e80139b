"""A standard random walk from 0, filtered by numerical integration."""

import numpy as np
from scipy import stats

GRID = np.linspace(-12, 12, 2401)


def grid_filter(y, likelihood):
    """Means, standard deviations and the log normaliser, for any `likelihood(y_t, prior)`."""
    kernel = stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
    belief, moments, evidence = kernel, [], 0.0
    for y_t in y:
        if y_t is not None:
            belief = belief * likelihood(y_t, belief)
        evidence += np.log(belief.sum())
        belief = belief / belief.sum()
        mean = belief @ GRID
        moments.append((mean, np.sqrt(belief @ (GRID - mean) ** 2)))
        belief = np.convolve(belief, kernel, "same")
    return *np.transpose(moments), evidence
