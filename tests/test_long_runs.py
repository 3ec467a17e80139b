"""A million steps, streamed."""

import tracemalloc

import numpy as np
import pytest

import gbfilter as gb
from tests.support import KEY, options_of, walk

PIECE = 50_000


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "choice"),
    [
        *((solver, "kl") for solver in (gb.Kalman(), gb.EKF(), gb.UKF(), gb.MeanField("l2", True))),
        *((None, name) for name in ("robust", "dsm", "wolf", "AdaptiveCovariance")),
        *((None, name) for name in ("SwitchingOutliers", "ScaleMixture", "RKFNet")),
    ],
    ids=str,
)
def test_it_stays_finite_positive_and_flat_in_memory(solver, choice):
    flt, rng = gb.Filter(walk, solver=solver, **options_of(choice)), np.random.default_rng(0)
    truth = rng.normal(size=(20, PIECE)).cumsum().reshape(20, PIECE)
    y = np.where(rng.random(truth.shape) < 0.02, np.nan, rng.normal(truth))
    result, held = flt.run(KEY, y[0]), []
    for index in range(1, 20):
        result = flt.resume(result.state, y[index])
        assert 0 < result.std["x"].min() <= result.std["x"].max() < 10
        assert np.std(result.mean["x"] - truth[index]) < 1.2
        held.append(tracemalloc.get_traced_memory()[0])
        if index == 16:
            tracemalloc.start()
    tracemalloc.stop()
    assert result.state.steps == 10**6
    assert held[-1] < 1.2 * held[-3]
