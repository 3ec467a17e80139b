import jax
import numpy as np
from scipy import stats

from gbfilter.numerics.normals import standard_normal


def test_many_draws_are_normal_and_independent():
    with jax.enable_x64(True):
        first, second = (np.array(standard_normal(jax.random.key(k), (666_667, 3))) for k in (0, 1))
    draws = first.ravel()
    assert draws.dtype == np.float64
    assert stats.kstest(draws, "norm").pvalue > 0.001
    assert stats.binomtest(np.sum(abs(draws) > 4), draws.size, 2 * stats.norm.sf(4)).pvalue > 0.001
    half = draws.size // 2
    neighbours = [(draws[1:], draws[:-1]), (draws[:half], draws[-half:]), (draws, second.ravel())]
    for a, b in neighbours:
        for power in (1, 2):
            assert abs(np.corrcoef(a**power, b**power)[0, 1]) < 4 / len(a) ** 0.5
