"""Send a call on many series to each of them, in this process or on Dask."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from gbfilter.data.long_tables import FutureRows, LongTable, Panel, by_first_axis, is_dask
from gbfilter.data.panels import rows_by_series
from gbfilter.diagnostics.results.by_series import BySeries
from gbfilter.diagnostics.results.lazy import Lazy, partitions
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.engine.running.each_series import Outcome, for_each_series
from gbfilter.errors import DataError, FilterWarning, ModelError, collected_warnings, warn
from gbfilter.program.reading import read_unchecked
from gbfilter.program.recording.params import ParamShapeError
from gbfilter.runtime.precision import working_precision
from gbfilter.runtime.random_keys import check_key


@dataclass(frozen=True)
class ManyCall:
    """One method, to be called for each series."""

    setup: Setup
    estimates: BySeries | Lazy | None
    """The fit that gives each series its parameters, if there is one."""
    method: Callable[..., Any]
    """Takes a series' setup, its estimate or `None`, its random key and its arguments."""
    collect: Callable[[Outcome], BySeries]
    future_rows: FutureRows = "gaps"

    def __call__(self, key: Array, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
        check_key(key)
        key_data = np.asarray(jax.random.key_data(key))
        layout = LongTable.of(self.setup.program, args, kwargs)
        layout = layout and replace(layout, future_rows=self.future_rows)
        if args and is_dask(args[0]):
            if layout is None:
                raise DataError(
                    "Name the Dask table's columns with `series=`, `time=` and `values=`."
                )
            return self._on_dask(key_data, layout, args[0])
        panel = by_first_axis(args, kwargs) if layout is None else layout.split(args[0])
        if not len(panel.labels):
            raise DataError("There are no series: the table has no rows.")
        if isinstance(self.estimates, Lazy):
            raise TypeError("These estimates came from a Dask table. Pass a Dask table here too.")
        outcome = self._each(key_data, panel, threads=True)
        if not outcome.results:  # so the fault is the program's, or the whole table's
            raise outcome.common_error()
        if message := outcome.message():
            warn(message)
        return self.collect(outcome)

    def _each(self, key_data: np.ndarray, panel: Panel, threads: bool) -> Outcome:
        own = _own_params(self.setup, panel)

        def task(label: Hashable, *args: Any, **kwargs: Any) -> Any:
            setup, estimate = replace(self.setup, progress_bar=False), None
            if own:
                setup = setup.fixing({name: x[label] for name, x in own.items()})
            if self.estimates is not None:
                try:
                    estimate = self.estimates.loc[label]
                except KeyError as error:
                    raise DataError(f"It has no estimate. {error.args[0]}") from None
                setup = setup.with_estimate(estimate)
            return self.method(setup, estimate, *args, **kwargs)

        return for_each_series(task, key_data, panel, self.setup.progress_bar, threads)

    def _on_dask(self, key_data: np.ndarray, layout: LongTable, table: Any) -> Lazy:
        import dask

        given = self.estimates
        fits = given._parts if isinstance(given, Lazy) else [None] * table.npartitions
        if isinstance(given, BySeries):
            fits = [dask.delayed(given._portable(), traverse=False)] * table.npartitions
        own = replace(self, estimates=None, setup=replace(self.setup, progress_bar=False))
        run = dask.delayed(partial(own._of_partition, key_data, layout), pure=False)
        return Lazy([*map(run, partitions(table, layout.series, len(fits)), fits)])

    def _of_partition(
        self, key_data: np.ndarray, layout: LongTable, rows: pd.DataFrame, estimates: Any
    ) -> BySeries:
        """Dask gives each core a task of its own, so this starts no threads."""
        outcome = replace(self, estimates=estimates)._each(key_data, layout.split(rows), False)
        if message := outcome.message():
            _warn_the_client(message)
        return self.collect(outcome)


def _warn_the_client(message: str) -> None:
    with suppress(ImportError, ValueError):  # there may be no cluster
        import distributed

        distributed.get_worker()
        return distributed.warn(message, FilterWarning)
    return warn(message)


def _own_params(setup: Setup, panel: Panel) -> dict[str, dict[Hashable, Any]]:
    """Each series' value of those `params` that have a first axis over the series."""
    labels, own = panel.labels, dict[str, dict[Hashable, Any]]()

    def split(name: str) -> None:
        values, index = setup.params[name], setup.labels.axes.get(name, (None,))[0]
        rows = None if index is None else rows_by_series(labels, index, f"params[{name!r}]")
        values = values if rows is None else values[rows]
        if np.shape(values)[:1] != labels.shape:
            raise ModelError(
                f"params[{name!r}] has shape {np.shape(values)}, which is neither its site's, nor "
                f"has a first axis over the {len(labels)} series."
            )
        own[name] = {label: values[row, ...] for row, label in enumerate(labels.tolist())}

    for name, (index, *_) in setup.labels.axes.items():
        if index is not None and index.inferred_type == "string" and index.isin(labels).any():
            split(name)
    while len(labels) and any(np.ndim(x) for name, x in setup.params.items() if name not in own):
        first = setup.fixing({name: next(iter(x.values())) for name, x in own.items()})
        try:
            with collected_warnings(), working_precision():
                read_unchecked(first.program, prepare(first, *panel.call(0)), first.params)
        except ParamShapeError as error:
            if error.name not in own:
                split(error.name)
                continue
        except (DataError, ModelError):  # each series will report its own
            pass
        break
    return own
