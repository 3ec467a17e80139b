"""Time one job for us and for its peers, and check that the answers agree."""

import time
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
