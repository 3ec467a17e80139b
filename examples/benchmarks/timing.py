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


def timed(call, repeats=3):
    """The best of several calls. What the first took beyond that counts as compilation."""
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        answer = jax.block_until_ready(call())
        times.append(time.perf_counter() - began)
        if sum(times[1:]) > 2:
            break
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
