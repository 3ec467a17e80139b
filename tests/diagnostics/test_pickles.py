"""What the releases pickled still opens. The files must never be changed."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gbfilter as gb
from tests.stored import FILTERS, HISTORY, NEXT
from tests.support import KEY


def opened(release):
    return pickle.loads((Path(__file__).parent / f"release_{release}.pickle").read_bytes())


def test_objects_pickled_by_the_first_release_open_whole():
    stored = opened("0_1")
    flt, result = stored["filter"], stored["result"]
    fresh = flt.run(KEY, [1.0, 2.0, np.nan, 3.0, 4.0])
    assert_allclose(result.to_frame()["level_mean"], fresh.mean["level"][:4])
    assert_allclose(flt.resume(result.state, [4.0]).mean["level"], fresh.mean["level"][4:])
    assert_allclose(stored["smoothed"].mean["level"][-1], result.mean["level"][-1])
    assert str(stored["forecast"].time[0].date()) == "2024-01-05"
    assert stored["many"].mean["level"].shape == (2, 2)
    assert stored["reference"].trusted
    assert "Kalman" in str(stored["plan"])


@pytest.mark.parametrize("name", FILTERS)
def test_the_second_releases_filters_go_on_from_its_pickles_and_checkpoints(name):
    stored = opened("0_2")[name]
    checkpoint = Path(__file__).parents[1] / "engine" / "streaming" / "format_2" / f"{name}.npz"
    assert len(stored["result"].to_frame()) == len(HISTORY)
    assert str(stored["plan"].solver) in str(stored["plan"])
    # Particles draw other numbers than they did, and a bank updates only its likeliest children.
    tolerance = {"RBPF": 0.3, "Anomalies": 1e-4}.get(name, 1e-8)
    for flt, state in (
        (stored["filter"], stored["result"].state),
        (FILTERS[name](), gb.load(checkpoint)),
    ):
        assert_allclose(flt.resume(state, NEXT).mean["x"], stored["next"]["x"], atol=tolerance)


def test_the_second_releases_fits_and_diagnostics_open_whole():
    stored = opened("0_2")
    estimate, again = stored["estimate"], stored["MAP"].run(KEY, stored["y"])
    assert again.log_likelihood == pytest.approx(estimate.log_likelihood, abs=1e-3)
    assert list(estimate.summary().index) == list(again.summary().index)
    assert [type(sampler).__name__ for sampler in stored["samplers"]] == ["MCMC", "SMC"]
    assert len(stored["backtest"].scores()) == 2
    assert stored["many"].log_likelihood[1] == pytest.approx(estimate.log_likelihood)
    assert stored["reference"].mean["x"].shape == (8,)
    assert "plain" in stored["comparison"].index
