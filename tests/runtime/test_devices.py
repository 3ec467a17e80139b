"""Several devices, and several processes on loopback, give the answers of one."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.slow


def answers(folder, *commands, devices=1):
    script, paths = (
        Path(__file__).with_name("on_devices.py"),
        [folder / f"{i}.npz" for i in range(len(commands))],
    )
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    processes = [
        subprocess.Popen([sys.executable, script, path, *command], env=settings)
        for path, command in zip(paths, commands, strict=True)
    ]
    try:
        assert not any(process.wait(600) for process in processes)
    finally:
        for process in processes:
            process.kill()
    return [dict(np.load(path)) for path in paths]


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return answers(tmp_path_factory.mktemp("alone"), [])[0]


def assert_same(found, expected, devices):
    assert found.pop("devices") == devices
    for name, values in found.items():
        assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)


def test_three_devices(alone, tmp_path):
    assert_same(answers(tmp_path, [], devices=3)[0], alone, 3)


def test_two_processes(alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    for found in answers(tmp_path, [address, "0"], [address, "1"]):
        assert_same(found, alone, 2)
