"""Read a NumPyro program, with its arguments, into a state-space model."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np

from gbfilter.data.arguments import Arguments, series_count
from gbfilter.errors import ModelError
from gbfilter.graph.bounds import may_read_past_end
from gbfilter.graph.expansions import expanded
from gbfilter.program.analysis.feedback import with_observations_as_values
from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.state_vector import check_keep
from gbfilter.program.analysis.structure import Structure, interned, structure_of
from gbfilter.program.fitted import with_values
from gbfilter.program.lowering.long_format import Regrouping, find_regrouping
from gbfilter.program.lowering.single_loop import lower
from gbfilter.program.lowering.step_alignment import StaticPathError
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.recording.paths.recursion import PathChoices
from gbfilter.program.recording.scans import SCAN_TEMPLATE
from gbfilter.program.recording.tracing import trace_program
from gbfilter.program.sites import Kind
from gbfilter.program.source_lines import showing_the_line
from gbfilter.program.traces import as_written


def read(
    program: Callable[..., Any],
    arguments: Arguments,
    params: Mapping[str, Any],
    keep: frozenset[str] | None = None,
    fitted: Mapping[str, Any] | None = None,
) -> StateSpaceModel:
    """The state-space model of a program on these arguments, or a `ModelError`.

    The `fitted` values count as more `params`, but need no trace of their own.
    """
    model = read_unchecked(program, arguments, params, fitted=fitted)
    model.structure.check()
    check_keep(model.structure, keep or ())
    return replace(model, keep=keep)


def with_users_line(
    program: Callable[..., Any], arguments: Arguments, params: Mapping[str, Any]
) -> AbstractContextManager[None]:
    """A scope in which a `ModelError` about this program comes to show the line at fault."""
    return showing_the_line(partial(trace_program, program, arguments, params, PathChoices()))


def resumed(model: StateSpaceModel, gaps: bool) -> StateSpaceModel:
    """The model for rows that follow an earlier run.

    If that run had `gaps` in an observation that is fed back, the observation stays in the state.
    """
    structure = model.structure
    gaps = structure.gaps or (gaps and bool(structure.fed_back))
    return replace(model, structure=interned(replace(structure, gaps=gaps, resumed=True)))


def with_latent_feedback(model: StateSpaceModel) -> StateSpaceModel:
    """The model in which any observation that is fed back may be missing."""
    if not model.structure.fed_back:
        return model
    structure = interned(replace(model.structure, gaps=True))
    structure.check()
    return replace(model, structure=structure)


def read_unchecked(
    program: Callable[..., Any],
    arguments: Arguments,
    params: Mapping[str, Any],
    fixed: frozenset[str] = frozenset(),
    fitted: Mapping[str, Any] | None = None,
) -> StateSpaceModel:
    """`read` without its checks. The sites in `fixed` are parameters that have no values yet.

    A transformed distribution, or a user's own, is one draw wherever the program can be read so.
    Only otherwise is it searched for a recursion.
    """
    written = partial(as_written, program, arguments, params)
    attempt = partial(_read_with, written, fixed, fitted or {}, arguments.horizon)
    with suppress(ModelError):
        return attempt(PathChoices())
    paths = PathChoices(derive=True)
    try:
        return attempt(paths)
    except ModelError as error:
        for name, obstacle in paths.obstacles.items():
            if f"the whole path of {name!r}, through one distribution" in str(error):
                raise ModelError(
                    f"Site {name!r} has one distribution over all steps, which cannot be split "
                    f"into steps: {obstacle}. Draw one step at a time:\n\n{SCAN_TEMPLATE}"
                ) from None
        raise


def _read_with(
    trace: Callable[[PathChoices], tuple[Structure, list[Any]]],
    fixed: frozenset[str],
    fitted: Mapping[str, Any],
    horizon: int,
    paths: PathChoices,
) -> StateSpaceModel:
    while True:
        try:
            written, inputs = with_values(*trace(paths), fitted)
            raw = with_observations_as_values(written)
            lowerable = raw
            if regrouping := _regrouping(raw, fixed):
                graph, inputs, recording = regrouping.apply(inputs)
                lowerable = structure_of(graph, recording)
            structure, constants = _lowered(lowerable, fixed, horizon)
        except StaticPathError as error:
            paths = replace(paths, static=paths.static.union(error.args))
        else:
            inputs += constants
            structure = _with_gaps(structure, inputs, rewritten=raw != written)
            return StateSpaceModel(tuple(inputs), structure, None)


def read_many(
    program: Callable[..., Any], arguments: Arguments, params: Mapping[str, Any]
) -> StateSpaceModel:
    """One model for each series on the positional arguments' first axis, stacked."""
    series_count(arguments)

    def one(args: tuple[Any, ...]) -> StateSpaceModel:
        return read(program, arguments._replace(args=args, labelled=()), params, frozenset())

    return jax.vmap(one)(arguments.args)


@lru_cache(maxsize=256)
def _regrouping(raw: Structure, fixed: frozenset[str]) -> Regrouping | None:
    """How to sort any observations of `path[index]` or of a window into their steps."""
    return find_regrouping(raw.traced, raw.recording, fixed)


@lru_cache(maxsize=256)
def _lowered(raw: Structure, fixed: frozenset[str], horizon: int) -> tuple[Structure, list[Any]]:
    try:
        graph, constants, recording = lower(raw.traced, raw.recording, fixed, horizon)
    except ModelError as refusal:
        draws = [site.value for site in raw.recording.of_kind(Kind.LATENT)]
        if (simpler := expanded(raw.traced, draws + raw.recording.loop_results)) is raw.traced:
            raise
        try:
            graph, constants, recording = lower(simpler, raw.recording, fixed, horizon)
        except ModelError:
            raise refusal from None  # which names the program's own operations
    return interned(structure_of(graph, recording)), constants


def _with_gaps(complete: Structure, inputs: list[Any], rewritten: bool) -> Structure:
    """The structure for these inputs, in which fed-back observations are latent if any is NaN."""
    if not complete.fed_back:
        return complete
    graph, length = complete.graph, complete.recording.loop.length
    behind = graph.ancestors(site.data for site in complete.fed_back)
    data = [value for var, value in zip(graph.inputs, inputs, strict=True) if var in behind]
    concrete = [value for value in data if not isinstance(value, jax.core.Tracer)]
    missing = (
        complete.recording.incomplete
        or may_read_past_end(graph, behind, length)
        or any(np.isnan(value).any() for value in concrete)
    )
    if not missing and len(concrete) == len(data):
        return complete
    gapped = interned(replace(complete, gaps=True))
    # Traced data cannot be inspected. Allow for gaps unless that alone would rule out the exact
    # solver; then a gap gives NaN.
    # A program that was `rewritten` to use its sites' values keeps its solver in any case.
    inexact = findings(complete) and not rewritten
    return gapped if missing or inexact or not findings(gapped) else complete
