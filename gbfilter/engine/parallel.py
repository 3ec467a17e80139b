"""Spread independent calls of one compiled function over the cores."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from gbfilter.engine.compiled import executable
from gbfilter.engine.precision import in_float64, working_precision


def in_parallel(fn: Any, calls: Sequence[Sequence[Any]], **static: Any) -> list[Any]:
    """`fn(*call, **static)` for each call, in float64. The calls must share their shapes.

    Compiled code releases Python's lock, so threads need no more devices than the one there is.
    """
    with working_precision():
        compiled = executable(fn, *calls[0], **static)
        pool = ThreadPoolExecutor(min(len(calls), os.cpu_count() or 1))
        try:
            return list(pool.map(lambda args: in_float64(compiled, *args), calls))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
