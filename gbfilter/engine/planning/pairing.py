"""Pair a call's tables by their labels, as far as the program allows.

`data/` finds the rows that belong together. Only the program can say which tables it observes, and
whether it wants a longer table whole, as it does to take lags or to look up dates by itself.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from gbfilter.data import alignment
from gbfilter.data.alignment import Pairing, Rows
from gbfilter.data.arguments import Arguments, with_entries
from gbfilter.data.columns import warn_of_own_order
from gbfilter.data.dates import readings
from gbfilter.data.labels import Labelled
from gbfilter.engine.checks.nan_causes import missing_input, starts_from_a_gap
from gbfilter.engine.planning.setup import Setup, takes_arrays
from gbfilter.errors import DataError
from gbfilter.program.analysis.step_counters import row_reads
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.reading import read_unchecked
from gbfilter.program.recording.params import ParamShapeError
from gbfilter.program.splitting.long_format import labelling_steps
from gbfilter.runtime.precision import working_precision

_Extend = Callable[[Arguments], Arguments] | None


def read_any(setup: Setup, arguments: Arguments) -> StateSpaceModel:
    """The program's model, even if there is a value of some parameter for each of many series."""
    with working_precision():
        try:
            return read_unchecked(setup.program, arguments, setup.params)
        except ParamShapeError:
            return read_unchecked(setup.program, arguments, {})


def tried(setup: Setup, arguments: Arguments, extend: _Extend = None) -> StateSpaceModel | None:
    """The model, or None if the program cannot run on these arguments."""
    with suppress(TypeError, ValueError, LookupError, AttributeError, AssertionError):
        return read_any(setup, extend(arguments) if extend else arguments)
    return None


def is_sound(model: StateSpaceModel, arguments: Arguments) -> bool:
    """Whether the model meets NaN only in its observations."""
    with working_precision():
        is_first = arguments.history.times is None
        return not (missing_input(model) or (is_first and starts_from_a_gap(model)))


def paired(
    setup: Setup,
    arguments: Arguments,
    first_step: int = 0,
    ahead: int = 0,
    extend: _Extend = None,
) -> Arguments:
    """The arguments with their columns and rows paired by label. Warn or raise where they are not.

    A stream goes on from a `first_step`. A forecast needs rows for the steps `ahead` too, and
    can `extend` the observations to match.
    """
    if not arguments.labelled:
        return arguments
    ahead = min(ahead, max(len(x.index) for x in arguments.labelled))  # no table has more
    arguments = alignment.with_columns_alike(arguments)
    vectors = alignment.orders_by_columns(arguments)
    result = _with_rows_paired(setup, arguments, first_step, ahead, extend, vectors)
    orders = {name: order for name, order in vectors.items() if order is not None}
    if orders and (model := tried(setup, result, extend)) and not takes_arrays(model, result):
        warn_of_own_order(orders)
        return result
    for name, order in orders.items():
        result = with_entries(result, name, 0, order)
    return result


def _with_rows_paired(
    setup: Setup,
    arguments: Arguments,
    first_step: int,
    ahead: int,
    extend: _Extend,
    vectors: Collection[str],
) -> Arguments:
    labelled = tuple(x for x in arguments.labelled if x.name not in vectors)
    if not (tables := alignment.unpaired(arguments._replace(labelled=labelled), ahead)):
        return arguments
    history = arguments.history
    # Reading the program would cost a stream far more than filtering its new rows.
    known = [x for x in tables if x.name in history.observed]
    rest = _covariates(tables, known)
    first = next(alignment.pairings(known, rest, history, ahead), {}) if known else {}
    if first and len(first) == len(known) + len(rest) and first[known[0].name].shown is None:
        return alignment.with_rows(arguments, first)

    as_given = tried(setup, arguments, extend)
    observed, model = _observed(setup, arguments, tables)
    if not observed or (model and not labelling_steps(model, observed)):
        return arguments
    main, others = observed[0], _covariates(tables, observed)
    if as_given and len({len(x.index) for x in observed}) > 1:  # they have steps of their own
        observed = [x for x in observed if len(x.index) == len(main.index)]
    if as_given and others and _looks_up_labels(as_given, arguments, others, setup, extend):
        return arguments
    # A table with no times, which the program can take whole, need not be one of steps at all.
    usable = [
        x for x in others if not as_given or len(x.index) == len(main.index) or readings(x.index)
    ]
    pairing: Pairing = {}
    for candidate in alignment.pairings(observed, usable, history, ahead):
        added = len(candidate[main.name].numbers) - len(main.index)
        if as_given and alignment.by_position(candidate) and not (first_step or ahead):
            break
        chosen = alignment.with_rows(arguments, candidate)
        if not as_given and candidate[main.name].shown is None:
            pairing = candidate  # if this fails too, its error says more
        elif (model := tried(setup, chosen, extend)) and is_sound(model, chosen):
            same = not as_given or model.length == as_given.length + added
            counts_on = as_given and first_step and _counts_on(model)
            pairing = candidate if same and not counts_on else {}
        if pairing:
            names = tuple(x.name for x in observed) if all(x in usable for x in others) else ()
            arguments = chosen._replace(history=history._replace(observed=names))
            break
    left = [x for x in tables if x is not main and x.name not in pairing]
    left = [x for x in left if not alignment.is_lagged(main, x)]
    if left and not (as_given or tried(setup, arguments, extend)):
        alignment.check_cover(main, left)
    else:
        alignment.warn_of_positions(main, left, first_step)
    return arguments


def _counts_on(model: StateSpaceModel) -> bool:
    """Whether a read such as `x[t + 1]` counts from the start of a stream, and not of its piece."""
    structure = model.structure
    graph = structure.traced.with_calls_inlined(range(len(structure.traced.types)))
    own = {read.op for read in row_reads(graph, structure.recording.loop)}
    counted = graph.descendants(leaf.before for leaf in structure.known_carry)
    return any(
        graph.types[op.inputs[0]].shape[:1] == (model.length,) and op not in own
        for op in graph.ops
        if op.name in ("dynamic_slice", "gather")
        and op.inputs[0] not in counted
        and not counted.isdisjoint(op.inputs[1:])
    )


def _covariates(tables: Sequence[Labelled], observed: Sequence[Labelled]) -> list[Labelled]:
    """The other tables, except lagged copies of the observations, which are meant to differ."""
    return [x for x in tables if not any(x is y or alignment.is_lagged(y, x) for y in observed)]


def _observed(
    setup: Setup, arguments: Arguments, tables: Sequence[Labelled]
) -> tuple[list[Labelled], StateSpaceModel | None]:
    """The tables that hold observations, and a model that shows it.

    The program may need its tables to have one length, so it is also read with each cut or
    stretched to the length of any argument.
    """
    leaves = jax.tree.leaves((arguments.args, arguments.kwargs))
    lengths = sorted({len(x) for x in leaves if np.ndim(x)} - {0})
    if not all(len(x.index) for x in tables):
        return [tables[0]], None
    for length in [None, *lengths]:
        rows = {x.name: np.arange(length or 0) % len(x.index) for x in tables if length}
        probe = alignment.with_rows(
            arguments, {x.name: Rows(rows[x.name], x.index[rows[x.name]]) for x in tables if length}
        )
        if model := tried(setup, probe):
            by_site = [{*_behind(model, s.data, probe)} for s in model.structure.observations]
            by_site = [names & {x.name for x in tables} for names in by_site]
            for names in by_site:
                if length:
                    _check_one_source([x for x in tables if x.name in names])
            found = [x for x in tables if any(x.name in names for names in by_site)]
            if any(len(names) > 1 for names in by_site):  # such as `obs=y - offset`
                found = [x for x in found if alignment.same_labels(x.index, found[0].index)]
            return found or [min(tables, key=lambda x: len(x.index))], None if length else model
    return [], None


def _check_one_source(sources: Sequence[Labelled]) -> None:
    """Raise if one site's data is made from tables of several lengths: any might set the steps."""
    if len({len(x.index) for x in sources}) > 1:
        raise DataError(
            f"One site's observations are made from {' and '.join(x.name for x in sources)}, "
            "whose indexes differ. Give them the same rows first, with `align` or `reindex`."
        )


def _behind(model: StateSpaceModel, data: Any, arguments: Arguments) -> list[str]:
    """The names of the labelled arguments from which a site's data is computed."""
    graph = model.structure.graph
    behind = graph.ancestors([data])
    inputs = [x for var, x in zip(graph.inputs, model.inputs, strict=True) if var in behind]
    if whole := [x.name for x in arguments.labelled if any(x.values is y for y in inputs)]:
        return whole
    arrays = [np.asarray(x) for x in inputs if np.ndim(x) and not isinstance(x, jax.core.Tracer)]
    columns = [column for x in arrays for column in x.reshape(len(x), -1).T]
    return [
        x.name
        for x in arguments.labelled
        if any(
            np.array_equal(own, column, equal_nan=True)
            for own in x.values.reshape(len(x.values), -1).T
            for column in columns[:1]
        )
    ][:1]


def _looks_up_labels(
    model: StateSpaceModel,
    arguments: Arguments,
    tables: Sequence[Labelled],
    setup: Setup,
    extend: _Extend,
) -> bool:
    """Whether the program pairs the rows by itself, as with `x.loc[y.index]`."""
    if takes_arrays(model, arguments):
        return False
    backwards = {x.name: Rows(np.arange(len(x.index)), x.index[::-1]) for x in tables}
    other = tried(setup, alignment.with_rows(arguments, backwards), extend)
    return other is None or not all(
        isinstance(x, jax.core.Tracer) or np.array_equal(x, y, equal_nan=True)
        for x, y in zip(model.inputs, other.inputs, strict=False)
    )
