import json
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gbfilter as gb
from tests.support import KEY, rule, series, walk

# Written by the release that brought each format. They must never be changed, and must always load.
FIXTURES = Path(__file__).parent / "format_1"


def test_a_version_1_state_goes_on():
    result = gb.Filter(walk).resume(gb.load(FIXTURES / "kalman.npz"), [3.0])
    assert_allclose(result.mean["x"], [2.384615], atol=1e-6)
    assert result.time[0] == 2


@pytest.mark.parametrize("name", ["AdaptiveCovariance", "SwitchingOutliers"])
def test_a_version_1_state_keeps_what_its_rule_learned(name):
    flt = gb.Filter(walk, noise=rule(name))
    result = flt.resume(gb.load(FIXTURES / f"{name}.npz"), [3.0])
    assert_allclose(result.mean["x"][0], flt.run(KEY, [1.0, 2.0, 3.0]).mean["x"][2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MeanField", "ESRF", "ParticleFilter", "IEWPF"])
def test_a_version_1_state_of_each_kind_of_belief_goes_on(name):
    solver = gb.MeanField() if name == "MeanField" else getattr(gb, name)(200)
    result = gb.Filter(walk, solver=solver).resume(gb.load(FIXTURES / f"{name}.npz"), [3.0])
    assert_allclose(result.mean["x"], [2.384615], atol=0.3)


@pytest.mark.parametrize("version", [1, 2])
def test_a_state_of_each_version_remembers_its_last_month(version):
    state = gb.load(FIXTURES.with_name(f"format_{version}") / "monthly.npz")
    may = pd.Series([3.0, 4.0], pd.period_range("2024-05", periods=2, freq="M"))
    expected = gb.Filter(walk).run(KEY, [1.0, 2.0, None, None, 3.0, 4.0]).mean["x"][4:]
    assert_allclose(gb.Filter(walk).resume(state, may).mean["x"], expected)


def test_a_network_comes_back_whole(tmp_path):
    net = gb.load(FIXTURES / "RKFNet.npz")
    assert (net.hidden, net.weights.layers[0][0].shape) == ((3, 2), (2, 3))
    gb.save(net, tmp_path / "net")
    results = [
        gb.Filter(walk, noise=x).run(KEY, [1.0, 9.0]) for x in (net, gb.load(tmp_path / "net"))
    ]
    assert_allclose(results[0].mean["x"], results[1].mean["x"], rtol=0)
    assert results[0].diagnostics["weight"][1] < 0.5


@pytest.mark.parametrize("key", [KEY, jax.random.PRNGKey(3)], ids=["typed", "raw"])
def test_a_random_solver_goes_on_with_the_same_numbers_and_dates(key, tmp_path):
    flt = gb.Filter(walk, solver=gb.EnKF(10))
    y = pd.Series(series(2), pd.date_range("2024", periods=2, tz="Europe/Oslo"))
    first = flt.run(key, y[:1])
    gb.save(first.state, path := tmp_path / "state")
    assert flt.resume(gb.load(path), y[1:]).mean["x"] == flt.resume(first.state, y[1:]).mean["x"]
    with pytest.raises(gb.DataError, match="already seen"):
        flt.resume(gb.load(path), y[:1])


def test_a_write_that_is_cut_short_leaves_the_old_file(tmp_path, monkeypatch):
    state, path = gb.load(FIXTURES / "kalman.npz"), tmp_path / "state"
    path.write_bytes(b"old")

    def killed(_):
        assert path.read_bytes() == b"old"
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", killed)
    with pytest.raises(KeyboardInterrupt):
        gb.save(state, path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_no_truncated_or_foreign_file_loads(tmp_path):
    whole, path = (FIXTURES / "kalman.npz").read_bytes(), tmp_path / "state.npz"
    for content in [*(whole[:size] for size in range(0, len(whole), 37)), b"a,b\n1,2\n"]:
        path.write_bytes(content)
        with pytest.raises(gb.DataError, match="truncated"):
            gb.load(path)
    np.savez(path, header=json.dumps({"format": "gbfilter", "version": 99}))
    with pytest.raises(gb.DataError, match=r"version 99.*Upgrade"):
        gb.load(path)
    with pytest.raises(TypeError, match="trained"):
        gb.save(gb.RKFNet(), path)
