"""Every solver with every divergence and noise rule that it allows, on untidy data."""

from itertools import product

import jax
import numpy as np
import pytest

import gbfilter as gb
from tests.pairings import CHOICES, SOLVERS, filter_of, is_allowed
from tests.support import KEY, assert_splits, quick_for, series

QUICK = [("Kalman", "beta"), ("LETKF", "wolf")]


@pytest.fixture(autouse=True)
def unoptimised():
    """These runs are tiny, so nearly all their time would go to the compiler."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.filterwarnings("ignore::gbfilter.FilterWarning")
@pytest.mark.parametrize(
    "case", quick_for(product(SOLVERS, CHOICES), QUICK.__contains__), ids="-".join
)
def test_every_task_with_gaps_and_an_outlier(case):
    name, choice = case
    y, flt, solver = series(8, 2, gaps=[0, (2, 0), 4]), filter_of(*case), SOLVERS[name]
    if not is_allowed(*case):
        with pytest.raises(gb.ModelError, match="cannot"):
            flt.run(KEY, y)
        return
    believes = choice in ("kl", "AdaptiveCovariance")
    # Members that follow an outlier to 1e12 keep four digits of their spread, too few to compare.
    y[5, 1] = 1e3 if believes else 1e12
    results = [assert_splits(flt, [4], y), flt.forecast(KEY, 2, y)]
    results += [flt.smooth(KEY, y)] if solver.can_smooth else []
    site = "z" if name == "Forward" else "x"
    for result in results:
        assert np.isfinite([result.mean[site], result.std[site]]).all()
        assert believes or np.abs(result.mean[site]).max() < 10
    assert np.isfinite(results[0].log_likelihood)
    if not solver.noisy_likelihood:
        y[5, 1] = 0.0
        fit = gb.MAP(filter_of(*case, params={}), num_starts=1, max_iterations=3).run(KEY, y)
        assert 0.5 <= fit["pull"] <= 1
