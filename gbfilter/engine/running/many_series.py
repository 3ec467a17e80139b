"""One program on many series: read once, and run in batches on every device or core."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from gbfilter.data.arguments import Arguments, series_count
from gbfilter.engine.loop import outputs
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.outputs import Summary
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.running.job_reuse import solver_for_any
from gbfilter.errors import ModelError
from gbfilter.program.recording.params import ParamShapeError
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.devices import all_devices, sharded
from gbfilter.runtime.memory import check_arrays
from gbfilter.runtime.parallel import in_threads
from gbfilter.runtime.precision import on_host, working_precision
from gbfilter.runtime.progress import counted

# The work in a batch: enough to repay a call, and too little to need much memory.
_WORK = 5_000_000


@dataclass(frozen=True)
class Batch:
    """The job of one series, and all that differs between the series."""

    job: Job
    keys: Array
    inputs: dict[int, Any]
    """Those of the model's inputs that have a first axis over the series, by position."""
    gapped: bool

    @classmethod
    def of(cls, setup: Setup, key: Array, arguments: Arguments) -> "Batch":
        """Split the positional arguments, and the parameters that have an axis too many."""
        leaves, tree = jax.tree.flatten(arguments.args)
        count = series_count(arguments)
        gaps = [_gapped(x) for x in leaves]
        # The program is read on rows that have a gap in each argument in which any series has one.
        rows = [x[np.argmax(gapped), ...] for x, gapped in zip(leaves, gaps, strict=True)]
        own: dict[str, Any] = {}
        one = Arguments(jax.tree.unflatten(tree, rows), arguments.kwargs, (), ((), {}))
        with working_precision():
            while True:
                try:
                    job = setup.fixing(own).job(key, one, screened=False)
                    break
                except ParamShapeError as error:
                    if error.name in own or error.given[:1] != (count,):
                        raise ModelError(
                            f"{error} For a value in each series, add a first axis of {count}."
                        ) from None
                    error.check_rows(setup.params[error.name])
                    own[error.name] = setup.params[error.name][0, ...]
            keys = jax.random.split(key, count)
        pairs = [
            *zip(rows, leaves, strict=True),
            *((x, setup.params[name]) for name, x in own.items()),
        ]
        inputs = {
            i: whole for i, x in enumerate(job.model.inputs) for row, whole in pairs if x is row
        }
        if len(inputs) < len(pairs):
            raise ModelError(
                "The model uses NumPy or Python's `if` on its arguments, so it cannot be mapped "
                "over series. Use `jax.numpy`, or pass what the series share by keyword."
            )
        solver = solver_for_any(job, [i for i, x in inputs.items() if not _is_shared(x)])
        return cls(replace(job, solver=solver, batched=True), keys, inputs, bool(np.any(gaps)))

    def job_of(self, index: int) -> Job:
        """The job of one series."""
        own = {position: x[index] for position, x in self.inputs.items()}
        return replace(_filled(self.job, self.keys[index], own), batched=False)

    def traced(self, fn: Callable[[Job], Any]) -> Any:
        """`fn` of each series' job, on a first axis, under a JAX transformation."""
        return jax.vmap(lambda *own: fn(_filled(self.job, *own)))(self.keys, self.inputs)

    def summary(self, progress_bar: bool | None) -> Summary:
        """Each series' summary, on a first axis. What they share is held once, and broadcast."""
        structure = self.job.model.structure
        # Without gaps, a Kalman filter's covariances are the same for all, and computed once.
        if self.job.ignores_values and not (self.gapped or structure.recording.incomplete):
            found = self._run(replace(self.job, complete=True), progress_bar)
            if np.isfinite(found.log_likelihood).all():  # or else the program makes gaps
                return found
        return self._run(self.job, progress_bar)

    def _run(self, job: Job, progress_bar: bool | None) -> Summary:
        count, mesh = len(self.keys), all_devices()
        devices = mesh.size if mesh else 1
        batches = max(math.ceil(count * job.work / _WORK / devices), 1 if mesh else 2)
        size = math.ceil(count / batches / devices) * devices
        keys = np.asarray(jax.random.key_data(self.keys))

        def arguments(start: int) -> tuple[Job, Any, Any]:
            padded = np.minimum(np.arange(start, start + size), count - 1)
            rows = padded if start + size > count else slice(start, start + size)
            return job, keys[rows], {position: x[rows] for position, x in self.inputs.items()}

        with working_precision():
            # Two series tell what they share from what is their own.
            pair = jax.tree.map(lambda x: x[[0, 0]], arguments(0)[1:])
            types = jax.eval_shape(_side_by_side, job, *pair)
            shapes = jax.tree.map(lambda x: _widened(x, count), types)
            check_arrays(jax.tree.leaves(shapes))
            compiled = None if mesh else executable(_time_first, *arguments(0))
        whole = jax.tree.map(
            lambda x: _swapped(np.empty((*x.shape[1::-1], *x.shape[2:]), x.dtype)), shapes
        )

        def fill(start: int) -> None:
            with jax.enable_x64(True):
                if compiled is not None:
                    found = jax.tree.map(
                        lambda x: _swapped(on_host(x)), compiled(*arguments(start))
                    )
                else:
                    leaves, tree = jax.tree.flatten(arguments(start))
                    shared = len(jax.tree.leaves(job))
                    mapped = tuple(index >= shared for index in range(len(leaves)))
                    assert mesh is not None
                    found = sharded(_side_by_side, mesh, tree, leaves, mapped)
                jax.tree.map(partial(_copy, start), whole, found)

        starts = range(0, count, size)
        for _ in counted(
            map(fill, starts) if mesh else in_threads(fill, starts),
            len(starts),
            progress_bar,
            "batch",
        ):
            pass
        return jax.tree.map(
            lambda x: x if len(x) == count else np.broadcast_to(x, (count, *x.shape[1:])), whole
        )


def _gapped(data: Any) -> np.ndarray:
    """Which series are known to have a gap."""
    if not isinstance(data, np.ndarray):
        return np.zeros(len(data), bool)
    return np.isnan(data.reshape(len(data), -1).max(1, initial=0))


def _is_shared(data: Any) -> bool:
    """Whether all series are known to have the same value."""
    return isinstance(data, np.ndarray) and all(np.array_equal(row, data[0]) for row in data)


def _filled(job: Job, key: Array, own: dict[int, Any]) -> Job:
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
        leaves, tree = jax.tree.flatten(outputs.summary(_filled(job, key, inputs)))
        return jax.tree.unflatten(tree, probe([*leaves, jax.random.key_data(key)])[:-1])

    leaves, tree = jax.tree.flatten(jax.vmap(one)(keys, inputs))
    return jax.tree.unflatten(
        tree, [x if varies else x[:1] for x, varies in zip(leaves, own, strict=False)]
    )


@jax.jit
def _time_first(job: Job, keys: Array, inputs: dict[int, Any]) -> Summary:
    """The same as the loop writes it. The results are views, so nothing is ever transposed."""
    return jax.tree.map(_swapped, _side_by_side(job, keys, inputs))


def _swapped(array: Any) -> Any:
    return array.swapaxes(0, 1) if array.ndim > 1 else array


def _widened(pair: Any, count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count if len(pair) == 2 else 1, *pair.shape[1:]), pair.dtype)


def _copy(start: int, whole: np.ndarray, part: Array) -> None:
    if len(rows := whole[start : start + len(part)]):
        rows[...] = on_host(part)[: len(rows)]
