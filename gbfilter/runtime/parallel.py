"""Make independent calls of one function at once: on all devices, or else on all cores."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from gbfilter.runtime.compiling import executable
from gbfilter.runtime.devices import all_devices, sharded
from gbfilter.runtime.precision import in_float64, to_numpy, working_precision
from gbfilter.runtime.random_keys import is_key


def in_parallel(fn: Any, calls: Sequence[Sequence[Any]], **static: Any) -> list[Any]:
    """`fn(*call, **static)` for each call, in float64. The calls must share their shapes."""
    with working_precision():
        return compiled_calls(fn, calls, **static)()


def compiled_calls(
    fn: Any, calls: Sequence[Sequence[Any]], **static: Any
) -> Callable[[], list[Any]]:
    """`in_parallel`, compiled but not yet run. Use it in the working precision."""
    if len(calls) == 1 or (mesh := all_devices()) is None:
        compiled = executable(fn, *calls[0], **static)
        return lambda: list(in_threads(lambda args: in_float64(compiled, *args), calls))
    padded = [*calls, *[calls[-1]] * (calls_made(len(calls)) - len(calls))]
    columns = list(zip(*map(jax.tree.leaves, padded), strict=True))
    mapped = tuple(any(x is not column[0] for x in column) for column in columns)
    pairs = list(zip(columns, mapped, strict=True))
    each = [(jnp if is_key(x[0]) else np).stack(x) if own else None for x, own in pairs]
    shared = [None if own else column[0] for column, own in pairs]
    leaves, tree = jax.tree.flatten((each, shared))
    split = tuple(index < sum(mapped) for index in range(len(leaves)))
    call = (fn, jax.tree.structure(tuple(calls[0])), tuple(static.items()))
    on_devices = sharded(_calls_on_one_device, mesh, tree, leaves, split, call=call)

    def run() -> list[Any]:
        found = to_numpy(on_devices())
        return [jax.tree.map(itemgetter(index), found) for index in range(len(calls))]

    return run


def calls_made(count: int) -> int:
    """`count` rounded up as `in_parallel` pads it, so that all devices make equally many calls."""
    return count + -count % jax.device_count() if count > 1 else count


def in_threads(fn: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map`, on all cores. Compiled code releases Python's lock, so one device is enough."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = ThreadPoolExecutor(cores)
    try:
        yield from pool.map(fn, items)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def together(*calls: Callable[[], Any]) -> list[Any]:
    """Make some calls at once, in the working precision. XLA compiles on one core for each."""

    def in_precision(call: Callable[[], Any]) -> Any:
        with working_precision():
            return call()

    with ThreadPoolExecutor(len(calls)) as pool:
        others = pool.map(in_precision, calls[1:])
        return [in_precision(calls[0]), *others]


def _calls_on_one_device(each: list[Any], shared: list[Any], call: Any) -> Any:
    """One device's calls, one after another: vectorised, NUTS would wait for its slowest chain."""
    fn, tree, static = call

    def one(own: list[Any]) -> Any:
        leaves = [y if x is None else x for x, y in zip(own, shared, strict=True)]
        return fn(*tree.unflatten(leaves), **dict(static))

    return lax.map(one, each)
