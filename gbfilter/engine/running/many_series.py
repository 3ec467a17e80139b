"""One program on many series: read it once, and find which inputs differ between them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from gbfilter.data.arguments import Arguments, series_count
from gbfilter.data.panels import rows_by_series
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes.outputs import Summary
from gbfilter.engine.planning.many_arguments import Many
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.running.batches import run_in_batches, with_inputs
from gbfilter.engine.running.job_reuse import solver_for_any
from gbfilter.errors import ModelError
from gbfilter.program.recording.params import ParamShapeError
from gbfilter.program.splitting.long_format import check_shared_index
from gbfilter.runtime.precision import working_precision


@dataclass(frozen=True)
class Batch:
    """The job of one series, and all that differs between the series."""

    job: Job
    keys: Array
    inputs: dict[int, Any]
    """Those of the model's inputs that have a first axis over the series, by position."""
    gapped: bool

    @classmethod
    def of(
        cls, setup: Setup, key: Array, arguments: Arguments, many: Many | None = None
    ) -> "Batch":
        """Split the positional arguments, and the parameters that have an axis too many.

        Those that are labelled are matched to the series and the columns of `many`.
        """
        leaves, tree = jax.tree.flatten(arguments.args)
        count = series_count(arguments)
        gaps = [_gapped(x) for x in leaves]
        # The program is read on rows that have a gap in each argument in which any series has one.
        rows = [x[np.argmax(gapped), ...] for x, gapped in zip(leaves, gaps, strict=True)]
        one = Arguments(jax.tree.unflatten(tree, rows), arguments.kwargs, (), ((), {}))
        with working_precision():
            job, own = _job_of_one_series(setup, key, one, count, many)
            keys = jax.random.split(key, count)
        pairs = [*zip(rows, leaves, strict=True), *own]
        inputs = {
            i: whole for i, x in enumerate(job.model.inputs) for row, whole in pairs if x is row
        }
        if len(inputs) < len(pairs):
            raise ModelError(
                "The model uses NumPy or Python's `if` on its arguments, so it cannot be mapped "
                "over series. Use `jax.numpy`, or pass what the series share by keyword."
            )
        check_shared_index(job.model, inputs)
        solver = solver_for_any(job, [i for i, x in inputs.items() if not _is_shared(x)])
        return cls(replace(job, solver=solver, batched=True), keys, inputs, bool(np.any(gaps)))

    def job_of(self, index: int) -> Job:
        """The job of one series."""
        own = {position: x[index] for position, x in self.inputs.items()}
        return replace(with_inputs(self.job, self.keys[index], own), batched=False)

    def traced(self, fn: Callable[[Job], Any]) -> Any:
        """`fn` of each series' job, on a first axis, under a JAX transformation."""
        return jax.vmap(lambda *own: fn(with_inputs(self.job, *own)))(self.keys, self.inputs)

    def summary(self, progress_bar: bool | None) -> Summary:
        """Each series' summary, on a first axis. What they share is held once, and broadcast."""
        structure = self.job.model.structure
        # Without gaps, a Kalman filter's covariances are the same for all, and computed once.
        if self.job.ignores_values and not (self.gapped or structure.recording.incomplete):
            found = run_in_batches(
                replace(self.job, complete=True), self.keys, self.inputs, progress_bar
            )
            if np.isfinite(found.log_likelihood).all():  # or else the program makes gaps
                return found
        return run_in_batches(self.job, self.keys, self.inputs, progress_bar)


def _job_of_one_series(
    setup: Setup, key: Array, arguments: Arguments, count: int, many: Many | None
) -> tuple[Job, list[tuple[Any, Any]]]:
    """The job, and the first and all values of each parameter that has one for each series."""
    indexes = {name: x[0] for name, x in setup.labels.axes.items() if x and x[0] is not None}
    labels = many.labels if many else None
    setup = setup.in_order_of(many.first if many else arguments)

    def by_series(name: str) -> Any:
        if labels is None or name not in indexes:
            return setup.params[name]
        rows = rows_by_series(labels, indexes[name], f"params[{name!r}]")
        return setup.params[name] if rows is None else setup.params[name][rows]

    # One that names a series is not shared, even if the site could take it whole.
    named = [name for name, x in indexes.items() if x.inferred_type == "string"]
    own = {x: by_series(x) for x in named if labels is not None and indexes[x].isin(labels).any()}
    while True:
        first = {name: x[0, ...] for name, x in own.items()}
        try:
            job = setup.fixing(first).job(key, arguments, screened=False)
        except ParamShapeError as error:
            if error.name in own or np.shape(values := by_series(error.name))[:1] != (count,):
                raise ModelError(
                    f"{error} For a value in each series, add a first axis of {count}."
                ) from None
            error.check_rows(values)
            own[error.name] = values
        else:
            return job, [(first[name], own[name]) for name in own]


def _gapped(data: Any) -> np.ndarray:
    """Which series are known to have a gap."""
    if not isinstance(data, np.ndarray):
        return np.zeros(len(data), bool)
    return np.isnan(data.reshape(len(data), -1).max(1, initial=0))


def _is_shared(data: Any) -> bool:
    """Whether all series are known to have the same value."""
    return isinstance(data, np.ndarray) and all(np.array_equal(row, data[0]) for row in data)
