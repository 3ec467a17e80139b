"""What the first release pickled still opens. The file must never be changed."""

import pickle
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

from tests.support import KEY


def test_objects_pickled_by_the_first_release_open_whole():
    stored = pickle.loads((Path(__file__).parent / "release_0_1.pickle").read_bytes())
    flt, result = stored["filter"], stored["result"]
    fresh = flt.run(KEY, [1.0, 2.0, np.nan, 3.0, 4.0])
    assert_allclose(result.to_frame()["level_mean"], fresh.mean["level"][:4])
    assert_allclose(flt.resume(result.state, [4.0]).mean["level"], fresh.mean["level"][4:])
    assert_allclose(stored["smoothed"].mean["level"][-1], result.mean["level"][-1])
    assert str(stored["forecast"].time[0].date()) == "2024-01-05"
    assert stored["many"].mean["level"].shape == (2, 2)
    assert stored["reference"].trusted
    assert "Kalman" in str(stored["plan"])
