"""A progress bar that a compiled loop can move."""

import itertools
import sys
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


def wanted(choice: bool | None) -> bool:
    """Whether to show a bar: by default, only if somebody is watching."""
    return choice if choice is not None else sys.stderr.isatty() or "ipykernel" in sys.modules


@contextmanager
def progress_bar(length: int, enabled: bool, unit: str = "step") -> Iterator[np.int32 | None]:
    """Open a bar and yield its ticket. That is an array, so all bars share compiled code."""
    if not enabled:
        yield None
        return
    from tqdm.auto import tqdm

    ticket = next(_tickets)
    with tqdm(total=length, unit=unit) as _bars[ticket]:
        try:
            yield np.int32(ticket)
        finally:
            jax.effects_barrier()
            del _bars[ticket]


def counted(items: Iterable[int], enabled: bool, unit: str = "step") -> Iterable[int]:
    """Some items, under a bar."""
    from tqdm.auto import tqdm

    return tqdm(items, unit=unit, disable=not enabled)


def tick(ticket: Array | None, time: Array, length: int) -> Array | None:
    """From inside the loop, note that step `time` is done. The loop carries the ticket on."""
    if ticket is None:
        return None
    due = (length - 1 - time) % max(1, length // _UPDATES) == 0
    return lax.cond(due, lambda: io_callback(_move, ticket, ticket, time + 1), lambda: ticket)


def count_one(ticket: Array | None) -> None:
    """From inside any of several loops that share a bar, note that one more unit is done."""
    if ticket is not None:
        jax.debug.callback(_add_one, ticket)


def _add_one(ticket: Array) -> None:
    if (bar := _bars.get(int(ticket))) is not None:  # an interrupted loop outlives its bar
        bar.update()


def _move(ticket: Array, done: Array) -> Array:
    bar = _bars[int(ticket)]
    bar.update(int(done) - bar.n)
    return ticket
