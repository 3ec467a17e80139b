"""Every solver with every divergence and noise rule that it allows, on untidy data."""

import jax
import numpy as np
import pytest

import gbfilter as gb
from tests.support import (
    KEY,
    allowed_by_the_docs,
    assert_splits,
    one_state,
    options_of,
    quick_for,
    series,
)

MODEL = one_state(start=np.zeros(2))
SOLVERS = {"LETKF": gb.LETKF(20, 1.0, gb.GaspariCohn(2)), "ParticleFilter": gb.ParticleFilter(500)}
QUICK = [("Kalman", "robust"), ("LETKF", "wolf")]
CASES = [(solver, choice) for solver, choice, allowed in allowed_by_the_docs() if allowed]


@pytest.fixture(autouse=True)
def unoptimised():
    """These runs are tiny, so nearly all their time would go to the compiler."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.filterwarnings("ignore::gbfilter.FilterWarning")
@pytest.mark.parametrize("case", quick_for(CASES, QUICK.__contains__), ids="-".join)
def test_gaps_an_outlier_and_a_split(case):
    name, choice = case
    y = series(8, 2, gaps=[0, (2, 0), 4])
    y[5, 1] = 1e12
    flt = gb.Filter(MODEL, solver=SOLVERS.get(name) or getattr(gb, name)(), **options_of(choice, 2))
    believes = choice in ("kl", "AdaptiveCovariance")
    if believes and name in ("EnKF", "ESRF", "LETKF"):
        # Members that follow it to 1e12 keep four digits of their spread, too few to compare.
        assert_splits(flt, [4], np.minimum(y, 1e3))
        last = flt.run(KEY, y)
    else:
        last = assert_splits(flt, [4], y)
    assert np.isfinite([last.mean["x"], last.std["x"]]).all()
    assert np.isfinite(last.log_likelihood)
    if not believes:
        assert np.abs(last.mean["x"]).max() < 10
        assert last.std["x"].min() > 0
