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


def report(job, target, ours, peers, tolerance=1e-6):
    """Print a row of the table. Answers must agree to this share of their largest entry."""
    for name, peer in peers.items():
        if peer.answer is not None:
            gap = np.max(np.abs(np.ravel(ours.answer) - np.ravel(peer.answer)))
            if not gap <= tolerance * np.max(np.abs(peer.answer)):
                raise AssertionError(f"{job}: {name}'s answer differs from ours by {gap:.3g}")
    name, peer = min(peers.items(), key=lambda item: item[1].seconds)
    ratio = peer.seconds / ours.seconds
    verdict = "" if ratio >= target else ", missed"
    print(
        f"| {job} | {1e3 * ours.seconds:,.1f} | {name} | {1e3 * peer.seconds:,.1f} "
        f"| {ratio:.2f} | {target:.3g}{verdict} | {ours.compiling:.1f} |",
        flush=True,
    )
