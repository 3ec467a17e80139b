"""Extend a call's arguments by the steps to forecast, which have no data."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gbfilter.data.arguments import Arguments, convert_call
from gbfilter.data.history import History
from gbfilter.engine.checks.nan_causes import last_observed, missing_input
from gbfilter.engine.planning.pairing import paired
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import one_row_a_step
from gbfilter.errors import DataError, quoted
from gbfilter.program.analysis.state_vector import step_layout
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.reading import read
from gbfilter.program.splitting.long_format import extendable
from gbfilter.runtime.memory import check_horizon

_BROKEN = (TypeError, ValueError, IndexError)  # by a shape or an index


def padded_for_forecast(
    setup: Setup, args: Sequence[Any], kwargs: Mapping[str, Any], steps: int
) -> Arguments:
    """A call's arguments, with which the program runs for `steps` more steps than the data has."""
    if isinstance(steps, bool) or not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(
            f"The number of steps to forecast must be a positive integer, as in "
            f"`flt.forecast(key, 12, y)`; got {steps!r}."
        )
    arguments = convert_call(args, kwargs, History().after_fit(setup.labels.columns))
    extend = partial(_extended, setup, steps=steps)
    return one_row_a_step(setup, extend(paired(setup, arguments, ahead=int(steps), extend=extend)))


def _extended(setup: Setup, arguments: Arguments, steps: int) -> Arguments:
    """The arguments for `steps` more steps.

    A step with no inputs is simply taken again. One with inputs needs the program to make them, so
    the data is padded with NaN up to the length of the inputs, which the caller may have extended.
    """

    def attempt(candidate: Arguments) -> StateSpaceModel:
        model = read(setup.program, candidate, setup.params, frozenset(), setup.fitted)
        return extendable(model, "forecast")

    leaves = jax.tree.leaves((arguments.args, arguments.kwargs))
    lengths = sorted({len(x) for x in leaves if np.ndim(x)}, reverse=True)
    supplied = [length for length in lengths if length + steps in lengths]
    fault, site, now, lagged = None, None, None, ""
    try:
        model = attempt(arguments)
        now, lagged = model.length, quoted(s.name for s in model.structure.also_inputs)
    except _BROKEN as error:
        fault = error
    else:
        recorded = step_layout(model.structure, setup.keep)
        sites = [s for s in recorded.observations if setup.keep is None or s.name in setup.keep]
        # Each entry has a mean and a standard deviation, and each step a weight and a score.
        check_horizon(steps, 2 * recorded.size([s.value for s in (*sites, *recorded.sites)]) + 2)
    for length in [*supplied, None, *lengths] if now else supplied:
        candidate = (
            _padded(arguments, length, steps) if length else arguments._replace(horizon=int(steps))
        )
        try:
            model = attempt(candidate)
        except _BROKEN as error:
            fault = fault and error
            continue
        fault = None
        if length not in supplied and model.length - steps != now:
            continue
        if _pads_an_input(model, candidate, leaves) if length else model.structure.has_inputs:
            site = site or _driven_site(model)
        elif missing := missing_input(model):
            site = missing
        elif last_observed(model) < model.length - steps:
            return candidate
    if lagged and not fault:
        raise DataError(
            f"The step reads the data of {lagged} as an input, and there is none for the steps "
            "ahead. Write the recursion with NumPyro's `scan`, and take lags from the carry, by "
            "feeding back the value that `numpyro.sample` returns."
        )
    raise fault or DataError(
        f"{f'Site {site!r}' if site else 'The step'} needs inputs for the {steps} steps ahead. "
        f"Pass each covariate with exactly {steps} more rows than the observations, or with "
        "dates that cover theirs and those steps, as in "
        f"`flt.forecast(key, {steps}, y, x_past_and_future)`. The observations are then padded "
        "with NaN, so pass them to `obs=` as they are, summarise them with `jnp.nanmean` and the "
        "like, and take lags from the carry, and not from `y[t - 1]`."
    )


def _pads_an_input(model: StateSpaceModel, padded: Arguments, before: list[Any]) -> bool:
    """Whether the step uses a padded argument that is no observation, and so may hide its NaN."""
    structure, after = model.structure, jax.tree.leaves((padded.args, padded.kwargs))
    changed = {id(new) for old, new in zip(before, after, strict=True) if new is not old}
    data = structure.graph.ancestors(site.data for site in structure.observations)
    return any(
        id(value) in changed and var in structure.used_as_input and var not in data
        for var, value in zip(structure.graph.inputs, model.inputs, strict=True)
    )


def _driven_site(model: StateSpaceModel) -> str | None:
    structure = model.structure
    rows = {row.current for row in structure.recording.loop.rows}
    stop = {site.data for site in structure.observations}
    sites = structure.step_draws + structure.observations
    return next((s.name for s in sites if rows & structure.graph.ancestors(s.params, stop)), None)


def _padded(arguments: Arguments, length: int, steps: int) -> Arguments:
    def pad(leaf: Any) -> Any:
        if np.shape(leaf)[:1] != (length,):
            return leaf
        if isinstance(leaf, pd.Series | pd.DataFrame):
            rows = range(length + steps)
            index = pd.Index(pd.Series(leaf.index).reindex(rows))
            return leaf.reset_index(drop=True).reindex(rows).set_axis(index)
        xp = jnp if isinstance(leaf, jax.Array) else np
        return xp.concatenate([leaf, np.full((steps, *leaf.shape[1:]), np.nan)])

    args, kwargs = jax.tree.map(pad, (arguments.args, arguments.kwargs))
    return arguments._replace(
        args=args, kwargs=kwargs, original=jax.tree.map(pad, arguments.original)
    )
