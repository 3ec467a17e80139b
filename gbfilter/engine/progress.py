"""A progress bar that a compiled loop can move."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

_UPDATES = 100
_tickets = itertools.count()
_bars: dict[int, Any] = {}


@contextmanager
def progress_bar(length: int, enabled: bool) -> Iterator[np.int32 | None]:
    """Open a bar and yield its ticket. That is an array, so all bars share compiled code."""
    if not enabled:
        yield None
        return
    from tqdm.auto import tqdm

    ticket = next(_tickets)
    with tqdm(total=length, unit="step") as _bars[ticket]:
        try:
            yield np.int32(ticket)
        finally:
            jax.effects_barrier()
            del _bars[ticket]


def counted(length: int, enabled: bool) -> Iterable[int]:
    """`range(length)`, under a bar."""
    from tqdm.auto import trange

    return trange(length, unit="step", disable=not enabled)


def tick(ticket: Array | None, time: Array, length: int) -> Array | None:
    """From inside the loop, note that step `time` is done. The loop carries the ticket on."""
    if ticket is None:
        return None
    due = (length - 1 - time) % max(1, length // _UPDATES) == 0
    return lax.cond(due, lambda: io_callback(_move, ticket, ticket, time + 1), lambda: ticket)


def _move(ticket: Array, done: Array) -> Array:
    bar = _bars[int(ticket)]
    bar.update(int(done) - bar.n)
    return ticket
