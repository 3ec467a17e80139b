"""Make each row of the data one step of the model, or say why that cannot be done.

`data/` finds the rows that are not one step apart. What to do about them depends on the program:
one that is given the intervals needs nothing, and one with no covariates can take rows of NaN.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from gbfilter.data import spacing
from gbfilter.data.arguments import Arguments, convert_call
from gbfilter.data.history import History
from gbfilter.data.panels import describe_panel
from gbfilter.engine.planning.pairing import is_sound, paired, read_any, tried
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.state import State
from gbfilter.errors import DataError, ModelError, warn
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.splitting.long_format import labelling_steps


def prepare(
    setup: Setup, args: Sequence[Any], kwargs: Mapping[str, Any], after: State | None = None
) -> Arguments:
    """A call's arguments as arrays, paired by their labels, with one row for each step."""
    history, first_step = (after._history, after.steps) if after else (History(), 0)
    arguments = convert_call(args, kwargs, history.after_fit(setup.labels.columns))
    first_step = 1 if isinstance(first_step, jax.core.Tracer) else int(first_step)
    return one_row_a_step(setup, paired(setup, arguments, first_step))


def one_row_a_step(setup: Setup, arguments: Arguments) -> Arguments:
    """The arguments with a row for each absent time. Warn or raise if rows are still uneven."""
    if setup.fitted_by_series:
        raise ModelError(
            "These `params` are for many series. Use `run_many`, `smooth_many`, `forecast_many` or "
            "`backtest_many`; or choose one series, as in `params=estimates.loc[label]`."
        )
    if not arguments.labelled:
        return arguments
    for given in arguments.labelled:
        if panel := describe_panel(given):
            if not labelling_steps(model := read_any(setup, arguments), [given]):
                continue
            if not _covariates(model, len(given.index)):
                raise DataError(panel)
            warn(f"{panel} Here its rows were passed to the model as they are.")
    unspaced = tuple(given for given in arguments.labelled if given.positions is None)
    try:
        uneven = spacing.find_uneven(arguments._replace(labelled=unspaced))
    except DataError:  # the rows of long-format data may be in any order
        steps = tuple(labelling_steps(read_any(setup, arguments), unspaced))
        uneven = spacing.find_uneven(arguments._replace(labelled=steps))
    if uneven is None:
        return arguments
    model = read_any(setup, arguments)
    if not labelling_steps(model, [uneven.given]):
        return arguments
    covariates = _covariates(model, len(uneven.given.index))
    known = [np.asarray(x) for x in covariates if not isinstance(x, jax.core.Tracer)]
    if spacing.tells_the_time(known, uneven):
        return arguments._replace(history=arguments.history._replace(model_knows_time=True))
    if uneven.positions is not None and not covariates:
        filled = spacing.with_absent_rows(arguments, uneven)
        added = uneven.positions[-1] + 1 - len(uneven.positions)
        longer = tried(setup, filled)
        if longer and longer.length == model.length + added and is_sound(longer, filled):
            return filled
    spacing.report(uneven)
    return arguments


def _covariates(model: StateSpaceModel, rows: int) -> list[Any]:
    """The inputs of which the step reads one row at a time, other than as its observations."""
    inputs = dict(zip(model.structure.graph.inputs, model.inputs, strict=True))
    arrays = (inputs[var] for var in model.structure.inputs_read_by_row)
    return [x for x in arrays if max(np.shape(x), default=-1) >= rows - 1]
