"""Time one job for us and for its peers, and check that the answers agree."""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

KEY = jax.random.key(0)


class Timed(NamedTuple):
    answer: object
    seconds: float
    compiling: float = 0.0


def timed(call, seconds=2.0):
    """The best of the calls that fill this long. The first one's excess counts as compilation."""
    times = []
    while len(times) < 2 or sum(times[1:]) < seconds:
        began = time.perf_counter()
        answer = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
    return Timed(answer, min(times), times[0] - min(times))


def once(call):
    began = time.perf_counter()
    return Timed(call(), time.perf_counter() - began)


def apart(job, **arrays):
    """Time a peer that needs NumPy 1 or pandas 2, in the environment that `make bench` made."""
    script = Path(__file__).with_name("apart.py")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "arrays.npz"), **arrays)
        python = os.path.abspath(os.environ["PEER_PYTHON"])
        subprocess.run(
            [python, script.resolve(), job, path],
            check=True,
            capture_output=True,
            cwd=folder,
            env=os.environ | {"HOME": folder},
        )
        with np.load(path) as found:
            return Timed(found["answer"], float(found["seconds"]))


def report(job, ours, peers, atol=1e-5, rtol=0.0):
    """Print a row of the table, if the answers agree."""
    for name, peer in peers.items():
        if peer.answer is not None:
            np.testing.assert_allclose(
                np.ravel(ours.answer), np.ravel(peer.answer), rtol, atol, err_msg=f"{job}, {name}"
            )
    name, peer = min(peers.items(), key=lambda item: item[1].seconds)
    ratio = peer.seconds / ours.seconds
    print(
        f"| {job} | {1e3 * ours.seconds:,.1f} | {name} | {1e3 * peer.seconds:,.1f} "
        f"| {ratio:.2f} | {ours.compiling:.1f} |",
        flush=True,
    )
