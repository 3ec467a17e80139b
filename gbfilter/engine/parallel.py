"""Spread independent calls of one compiled function over the cores."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from gbfilter.engine.precision import to_numpy, working_precision


def in_parallel(fn: Any, calls: Sequence[Sequence[Any]], **static: Any) -> list[Any]:
    """`fn(*call, **static)` for each call, in float64. The calls must share their shapes.

    Compiled code releases Python's lock, so threads need no more devices than the one there is.
    """

    def call(args: Sequence[Any]) -> Any:
        with jax.enable_x64(True):  # the setting belongs to the thread
            return to_numpy(compiled(*args))

    with working_precision():
        compiled = fn.lower(*calls[0], **static).compile()
        pool = ThreadPoolExecutor(min(len(calls), os.cpu_count() or 1))
        try:
            return list(pool.map(call, calls))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
