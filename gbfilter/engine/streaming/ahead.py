"""Make the empty rows with which a stream is resumed in order to forecast."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gbfilter.data.alignment import every_step
from gbfilter.data.arguments import Arguments
from gbfilter.data.history import History
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes.outputs import Summary
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.engine.state import State
from gbfilter.engine.streaming.resume import resume_from
from gbfilter.errors import DataError, ModelError
from gbfilter.runtime.memory import check_horizon


def resumed_without_data(
    setup: Setup, state: State, steps: int, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[Arguments, Job, Summary]:
    """Take some steps whose first argument is all NaN. `args` are those that follow it."""
    check_horizon(steps, 4)
    errors: list[Exception] = []
    for y in _empty_rows(state, steps):
        try:
            arguments = prepare(setup, (y, *args), kwargs, state)
            job, summary, _ = resume_from(setup, state, arguments)
        except (TypeError, ValueError, IndexError) as error:
            errors.append(error)
            continue
        if job.model.length == steps and not summary.checksum:
            return arguments, job, summary
    if errors and isinstance(errors[0], ModelError):
        raise errors[0]
    raise DataError(
        f"A forecast from a state gives the model {steps} rows of NaN as its first argument, and "
        "it could not run on those alone. Pass each covariate's rows for those steps, as in "
        f"`flt.forecast(state, {steps}, x_future)`. If the observations are other arguments, or "
        "have several axes, use `flt.resume` with rows of NaN."
    ) from next(iter(errors), None)


def _empty_rows(state: State, steps: int) -> Iterator[Any]:
    """Rows of each width that the state's sites allow, with the next times if those are known."""
    sizes = [int(re.findall(r"\[(\d+)\] ~", site)[-1]) for site in state._description.sites]
    count = state._arrays.get("belief.mean", np.zeros(0))
    widths = [*np.cumsum(sizes[::-1]).tolist(), *np.shape(count)[:-1][:1]]
    history, index = state._history, None
    if history.times is not None and history.is_current:
        grid = every_step(history.times, History(frequency=history.frequency), steps)
        index = grid and grid[0][-steps:]
    columns = next(iter((history.columns or {}).values()), ())
    for shape in dict.fromkeys(
        [*[()] * (widths[0] == 1 and not columns), *((x,) for x in widths), ()]
    ):
        rows = np.full((steps, *shape), np.nan)
        if shape == (len(columns),) and columns:
            yield pd.DataFrame(rows, index, list(columns))
        else:
            yield rows if index is None else (pd.DataFrame if shape else pd.Series)(rows, index)
