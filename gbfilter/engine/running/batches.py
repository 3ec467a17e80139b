"""Run one job on many series' inputs, a batch at a time, on every device or core."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh

from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import outputs
from gbfilter.engine.passes.outputs import Summary
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.devices import all_devices, sharded
from gbfilter.runtime.memory import check_arrays
from gbfilter.runtime.parallel import in_threads
from gbfilter.runtime.precision import on_host, own_settings, working_precision
from gbfilter.runtime.progress import counted

# The work in a batch: enough to repay a call, and too little to need much memory.
_WORK = 5_000_000


def run_in_batches(
    job: Job, keys: Array, inputs: dict[int, Any], progress_bar: bool | None
) -> Summary:
    """Each series' summary, on a first axis. What they share is held once, and broadcast."""
    count, mesh = len(keys), all_devices()
    size, key_data = _batch_size(job, count, mesh), np.asarray(jax.random.key_data(keys))

    def arguments(start: int) -> tuple[Job, Any, Any]:
        padded = np.minimum(np.arange(start, start + size), count - 1)
        rows = padded if start + size > count else slice(start, start + size)
        return job, key_data[rows], {position: x[rows] for position, x in inputs.items()}

    with working_precision():
        whole = _allocated(*arguments(0), count)
        run_batch = partial(_on_devices, mesh) if mesh else _on_one_device(*arguments(0))

    def fill(start: int) -> None:
        with own_settings():
            jax.tree.map(partial(_copy, start), whole, run_batch(*arguments(start)))

    starts = range(0, count, size)
    batches = map(fill, starts) if mesh else in_threads(fill, starts)
    for _ in counted(batches, len(starts), progress_bar, "batch"):
        pass
    return jax.tree.map(
        lambda x: x if len(x) == count else np.broadcast_to(x, (count, *x.shape[1:])), whole
    )


def _batch_size(job: Job, count: int, mesh: Mesh | None) -> int:
    devices = mesh.size if mesh else 1
    batches = max(math.ceil(count * job.work / _WORK / devices), 1 if mesh else 2)
    return math.ceil(count / batches / devices) * devices


def _allocated(job: Job, keys: Any, inputs: dict[int, Any], count: int) -> Summary:
    """Empty arrays for all the series' results, laid out in memory with time first."""
    # Two series are enough to tell what they share from what is their own.
    pair = jax.tree.map(lambda x: x[[0, 0]], (keys, inputs))
    types = jax.tree.map(
        lambda x: _type_of_all(x, count), jax.eval_shape(_side_by_side, job, *pair)
    )
    check_arrays(jax.tree.leaves(types))
    return jax.tree.map(
        lambda x: _first_axes_swapped(np.empty((*x.shape[1::-1], *x.shape[2:]), x.dtype)), types
    )


def _on_one_device(*example: Any) -> Callable[..., Summary]:
    """A compiled function that runs any batch like this one."""
    compiled = executable(_time_first, *example)
    return lambda *batch: jax.tree.map(lambda x: _first_axes_swapped(on_host(x)), compiled(*batch))


def _on_devices(mesh: Mesh, job: Job, keys: Any, inputs: dict[int, Any]) -> Summary:
    leaves, tree = jax.tree.flatten((job, keys, inputs))
    shared = len(jax.tree.leaves(job))
    mapped = tuple(index >= shared for index in range(len(leaves)))
    return sharded(_side_by_side, mesh, tree, leaves, mapped)()


def with_inputs(job: Job, key: Array, own: dict[int, Any]) -> Job:
    """The job with one series' key, and its inputs by their positions in the model."""
    inputs = tuple(own.get(position, x) for position, x in enumerate(job.model.inputs))
    return replace(job, key=key, model=replace(job.model, inputs=inputs))


@jax.jit
def _side_by_side(job: Job, keys: Array, inputs: dict[int, Any]) -> Summary:
    """Some series' summaries on a first axis, which has one row for whatever they share."""
    own: list[bool] = []
    probe = custom_vmap(lambda leaves: leaves)

    @probe.def_vmap
    def note(count: int, batched: Any, leaves: Any) -> Any:
        own[:] = batched[0]
        return leaves, batched[0]

    def one(key: Array, inputs: dict[int, Any]) -> Summary:
        key = jax.random.wrap_key_data(key, impl=jax.random.key_impl(job.key))
        leaves, tree = jax.tree.flatten(outputs.summary(with_inputs(job, key, inputs)))
        return jax.tree.unflatten(tree, probe([*leaves, jax.random.key_data(key)])[:-1])

    leaves, tree = jax.tree.flatten(jax.vmap(one)(keys, inputs))
    return jax.tree.unflatten(
        tree, [x if varies else x[:1] for x, varies in zip(leaves, own, strict=False)]
    )


@jax.jit
def _time_first(job: Job, keys: Array, inputs: dict[int, Any]) -> Summary:
    """The same as the loop writes it. The results are views, so nothing is ever transposed."""
    return jax.tree.map(_first_axes_swapped, _side_by_side(job, keys, inputs))


def _first_axes_swapped(array: Any) -> Any:
    return array.swapaxes(0, 1) if array.ndim > 1 else array


def _type_of_all(pair: Any, count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count if len(pair) == 2 else 1, *pair.shape[1:]), pair.dtype)


def _copy(start: int, whole: np.ndarray, part: Array) -> None:
    if len(rows := whole[start : start + len(part)]):
        rows[...] = on_host(part)[: len(rows)]
