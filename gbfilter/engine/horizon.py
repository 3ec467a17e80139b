"""Lengthen a call by some steps that have no data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gbfilter.engine.faults import missing_input
from gbfilter.engine.setup import Setup
from gbfilter.errors import DataError
from gbfilter.program.arguments import Arguments
from gbfilter.program.model import StateSpaceModel, read


def lengthened(setup: Setup, arguments: Arguments, steps: int) -> Arguments:
    """Arguments with which the program runs for `steps` more steps.

    A step with no inputs is simply taken again. One with inputs needs the program to make them, so
    the data is padded with NaN up to the length of the inputs, which the caller may have extended.
    """
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ValueError(
            f"The number of steps to forecast must be a positive integer, as in "
            f"`flt.forecast(key, 12, y)`; got {steps!r}."
        )
    call = (arguments.args, arguments.kwargs)
    lengths = {len(x) for x in jax.tree.leaves(call) if np.ndim(x)}
    supplied = max(lengths, default=0) - steps in lengths
    candidates = [_padded(arguments, max(lengths) - steps, steps)] if supplied else []
    candidates.append(arguments._replace(horizon=int(steps)))
    if lengths and not supplied:
        candidates.append(_padded(arguments, max(lengths), steps))

    def attempt(candidate: Arguments) -> StateSpaceModel:
        return read(setup.program, candidate, setup.params, frozenset())

    now = None if supplied else attempt(arguments).length  # and a fault of the call's own is raised
    site = None
    for candidate in candidates:
        try:
            model = attempt(candidate)
        except (TypeError, ValueError, IndexError):  # padding has broken a shape or an index
            continue
        if (candidate.horizon and model.structure.has_inputs) or (
            now and model.length != now + steps
        ):
            continue
        if not (site := missing_input(model)):
            return candidate
    if supplied and site is None:
        attempt(candidates[0])
    raise DataError(
        f"{f'Site {site!r}' if site else 'The step'} needs inputs for the {steps} steps ahead. "
        f"Pass each covariate with {steps} more rows than the observations, as in "
        f"`flt.forecast(key, {steps}, y, x_past_and_future)`. The observations are then padded "
        "with NaN, so summarise them with `jnp.nanmean` and the like."
    )


def _padded(arguments: Arguments, length: int, steps: int) -> Arguments:
    def pad(leaf: Any) -> Any:
        if np.shape(leaf)[:1] != (length,):
            return leaf
        xp = np if isinstance(leaf, np.ndarray) else jnp
        return xp.concatenate([leaf, np.full((steps, *leaf.shape[1:]), np.nan)])

    args, kwargs = jax.tree.map(pad, (arguments.args, arguments.kwargs))
    return arguments._replace(args=args, kwargs=kwargs, original=(args, kwargs))
