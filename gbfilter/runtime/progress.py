"""Progress bars that compiled loops can move, and chunks between which they can be interrupted."""

import itertools
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.experimental import io_callback

from gbfilter.runtime.fast_loops import Pause

T = TypeVar("T")

# A chunk aims to take this many seconds, and has at most this many times the steps of the last.
_CHUNK_SECONDS, _GROWTH = 0.1, 32
# A bar that nobody asked for appears only after this many seconds.
_DELAY = 1.0

_tickets = itertools.count()
_watchers: dict[int, Any] = {}


def wanted(choice: bool | None) -> bool:
    """Whether to show a bar: by default, only in a terminal or a notebook."""
    return choice if choice is not None else sys.stderr.isatty() or "ipykernel" in sys.modules


@contextmanager
def _ticket(watcher: Any) -> Iterator[np.int32]:
    """A number by which a loop finds its watcher. It is an array, so runs share compiled code."""
    _watchers[ticket := next(_tickets)] = watcher
    try:
        yield np.int32(ticket)
    finally:
        del _watchers[ticket]


@contextmanager
def progress_bar(length: int, enabled: bool, unit: str) -> Iterator[np.int32 | None]:
    """Open a bar, and yield the ticket for `count_one`."""
    if not enabled:
        yield None
        return
    from tqdm.auto import tqdm

    with tqdm(total=length, unit=unit) as bar, _ticket(bar) as ticket:
        yield ticket
        jax.effects_barrier()


def counted(items: Iterable[T], total: int | None, choice: bool | None, unit: str) -> Iterable[T]:
    """Iterate over `items`, with a progress bar if one is wanted."""
    if not wanted(choice):
        return items
    from tqdm.auto import tqdm

    return tqdm(iter(items), total=total, unit=unit, delay=0 if choice else _DELAY)


def count_one(ticket: Array | None) -> None:
    """From inside any of several loops that share a bar, note that one more unit is done."""
    if ticket is not None:
        jax.debug.callback(_add_one, ticket)


def _add_one(ticket: Array) -> None:
    if (bar := _watchers.get(int(ticket))) is not None:  # an interrupted loop outlives its bar
        bar.update()


class _Pacer:
    """Sizes a run's chunks to take `_CHUNK_SECONDS` each, and tracks how much is done."""

    def __init__(self) -> None:
        self.interrupted, self.passes, self.share = False, -1, 0.0
        self._done, self._clock = 0, 0.0

    def next_stop(self, done: int, length: int) -> int:
        """The step at which the loop should pause next; `done` itself after an interrupt."""
        now, self.share = time.perf_counter(), done / length
        self.passes += done == 0
        factor = min(_CHUNK_SECONDS / max(now - self._clock, 1e-9), _GROWTH)
        count = max(int((done - self._done) * factor), 1)
        self._done, self._clock = done, now
        return done if self.interrupted else min(done + count, length)


def pause_for(ticket: Array | None) -> Pause | None:
    """The `Pause` to give to the loops of a run that `paced` started with this ticket."""

    def ask(length: int, ticket: Array, done: Array) -> np.int32:
        return np.int32(_watchers[int(ticket)].next_stop(int(done), length))

    def pause(done: Array, length: int) -> Array:
        return io_callback(partial(ask, length), done, ticket, done)

    return None if ticket is None else pause


def paced(run: Callable[[np.int32], T], length: int, passes: int, choice: bool | None) -> T:
    """Call `run(ticket)` in a thread, so that this one can draw the bar and catch Ctrl-C."""
    pacer, bar = _Pacer(), None
    with _ticket(pacer) as ticket, ThreadPoolExecutor(1) as pool:
        try:
            future, began = pool.submit(run, ticket), time.perf_counter()
            while True:
                finished = wait([future], _CHUNK_SECONDS).done
                if (
                    bar is None
                    and wanted(choice)
                    and (choice or time.perf_counter() - began > _DELAY)
                ):
                    from tqdm.auto import tqdm

                    bar = tqdm(total=length * passes, unit="step")
                if bar is not None:
                    bar.update(max(round((pacer.passes + pacer.share) * length) - bar.n, 0))
                if finished:
                    return future.result()
        finally:
            pacer.interrupted = True
            if bar is not None:
                bar.close()
