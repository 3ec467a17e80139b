"""Read a NumPyro program, with its arguments, into a state-space model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from gbfilter.errors import DataError, ModelError
from gbfilter.program.arguments import Arguments
from gbfilter.program.findings import findings
from gbfilter.program.graph import Graph, Var, trace
from gbfilter.program.holes import check_available
from gbfilter.program.layout import check_keep
from gbfilter.program.lowering import lower
from gbfilter.program.masks import check_masked_draws
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.overruns import may_overrun
from gbfilter.program.params import Params
from gbfilter.program.recorder import record
from gbfilter.program.schedule import StaticPathError
from gbfilter.program.sites import Kind, Place, Recording, Site
from gbfilter.program.structure import Structure
from gbfilter.program.tracing import inside_transformation

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def read(
    program: Callable[..., Any],
    arguments: Arguments,
    params: Mapping[str, Any],
    keep: frozenset[str] | None = None,
) -> StateSpaceModel:
    """Lower `program`. It is traced on every call, so a change to its globals is never missed."""
    model = survey(program, arguments, params)
    model.structure.check()
    check_keep(model.structure, keep or ())
    return replace(model, keep=keep)


def resumed(model: StateSpaceModel, gaps: bool) -> StateSpaceModel:
    """The model as a later piece. Once fed-back observations have had `gaps`, they stay latent."""
    structure = model.structure
    gaps = structure.gaps or (gaps and bool(structure.fed_back))
    return replace(model, structure=_analysed(replace(structure, gaps=gaps, resumed=True)))


def survey(
    program: Callable[..., Any],
    arguments: Arguments,
    params: Mapping[str, Any],
    fixed: frozenset[str] = frozenset(),
) -> StateSpaceModel:
    """The same with no check. The sites in `fixed` are parameters, which are yet to get values."""
    static_paths: frozenset[str] = frozenset()
    while True:
        graph, inputs, recording = _trace_leniently(program, arguments, params, static_paths)
        try:
            structure, constants = _lowered(
                structure_of(graph, recording), fixed, arguments.horizon
            )
        except StaticPathError as error:
            static_paths |= set(error.args)
        else:
            inputs += constants
            return StateSpaceModel(tuple(inputs), _with_gaps(structure, inputs), None)


def series_count(arguments: Arguments) -> int:
    """The length of the first axis, which all positional arguments must share."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(arguments.args)]
    if len({shape[:1] for shape in shapes}) != 1 or max(map(len, shapes)) < 2 or not shapes[0][0]:
        raise DataError(
            f"Each positional argument needs a first axis over the series; got shapes {shapes}. "
            "Pad short series with NaN, or cut a long one with `reshape`. Pass the series by "
            "position, and only what they share by keyword."
        )
    return shapes[0][0]


def read_many(
    program: Callable[..., Any], arguments: Arguments, params: Mapping[str, Any]
) -> StateSpaceModel:
    """One model for each series on the positional arguments' first axis, stacked."""
    series_count(arguments)

    def one(args: tuple[Any, ...]) -> StateSpaceModel:
        return read(program, arguments._replace(args=args, labelled=()), params, frozenset())

    return jax.vmap(one)(arguments.args)


def _trace_leniently(
    program: Callable[..., Any],
    arguments: Arguments,
    params: Mapping[str, Any],
    static_paths: frozenset[str],
) -> tuple[Graph, list[Any], Recording]:
    """Give the program its data as tracers; or as values, or as it came, if it needs that."""
    call = (arguments.args, arguments.kwargs)
    attempt = partial(_trace, program, params=params, static_paths=static_paths)
    try:
        try:
            return attempt(call, concrete=False)
        except _NEEDS_VALUES:  # it uses NumPy or `if` on its data
            return attempt(call, concrete=True)
        except (TypeError, AttributeError):  # perhaps it selects a column, or reads the index
            if not arguments.labelled:
                raise
            return attempt(arguments.original, concrete=True)
    except _NEEDS_VALUES as error:
        raise ModelError(
            "The model needs the value of something that is only known as the filter runs: a site, "
            "the carry or a row of the scan. Use `jnp.where` in place of `if`, and `jax.numpy` in "
            "place of NumPy. The error above shows the line."
        ) from error


def _trace(
    program: Callable[..., Any],
    arguments: Any,
    params: Mapping[str, Any],
    static_paths: frozenset[str],
    concrete: bool,
) -> tuple[Graph, list[Any], Recording]:
    leaves, tree = jax.tree.flatten(arguments)
    kinds = jax.core.Tracer if concrete else (jax.Array, np.ndarray, float)
    traced = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, kinds)}

    def call(traced: dict[int, Any]) -> Any:
        given = [traced.get(index, leaf) for index, leaf in enumerate(leaves)]
        given = [jnp.asarray(x) if isinstance(x, np.ndarray) else x for x in given]
        args, kwargs = jax.tree.unflatten(tree, given)
        return program(*args, **kwargs)

    def run(anchor: Array, traced: dict[int, Any], values: dict[str, Any]) -> Recording:
        with jax.ensure_compile_time_eval() if concrete else nullcontext():
            return record(partial(call, traced), Params(values, params), anchor, static_paths)

    inputs = (False, traced, dict(params))
    graph, constants, recording = trace(run, *inputs)
    check_available(graph)
    if recording.masked_draws and not inside_transformation():
        with jax.ensure_compile_time_eval() if concrete else nullcontext():
            fixed = handlers.substitute(partial(call, traced), data=dict(params))
            check_masked_draws(fixed, recording.masked_draws)
    given = graph.inputs[1 + len(traced) : len(graph.inputs) - len(constants)]
    recording = _without_fixed_priors(graph, recording, given)
    # Copies, so that a result does not change with the program's globals.
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in constants]
    return graph, jax.tree.leaves(inputs) + constants, recording


def _without_fixed_priors(graph: Graph, recording: Recording, params: Sequence[Var]) -> Recording:
    """Drop each substituted static site whose density no other site or parameter can change."""
    if not any(site.substituted for site in recording.sites):
        return recording
    unknown = [s.value for s in recording.sites if s.kind in (Kind.LATENT, Kind.PARAM)]
    unknown += [var for loop in recording.loops for var in loop.results]
    varying = graph.descendants([*unknown, *params])

    def is_constant(site: Site) -> bool:
        static = site.substituted and site.place is not Place.STEP
        return static and varying.isdisjoint([*site.params, site.data])

    return replace(recording, sites=tuple(s for s in recording.sites if not is_constant(s)))


def structure_of(graph: Graph, recording: Recording) -> Structure:
    """The structure in which no fed-back observation is missing."""
    key = (graph.fingerprint, jax.tree.structure(recording))
    return Structure(key, graph, recording, gaps=False)


@lru_cache(maxsize=256)
def _lowered(raw: Structure, fixed: frozenset[str], horizon: int) -> tuple[Structure, list[Any]]:
    graph, constants, recording = lower(raw.traced, raw.recording, fixed, horizon)
    return _analysed(structure_of(graph, recording)), constants


@lru_cache(maxsize=256)
def _analysed(structure: Structure) -> Structure:
    """The first of all equal structures, which holds the analysis for them all."""
    return structure


def _with_gaps(complete: Structure, inputs: list[Any]) -> Structure:
    """Make fed-back observations latent where the data may lack them."""
    if not complete.fed_back:
        return complete
    graph, length = complete.graph, complete.recording.loop.length
    behind = graph.ancestors(site.data for site in complete.fed_back)
    data = [value for var, value in zip(graph.inputs, inputs, strict=True) if var in behind]
    hidden = [isinstance(value, jax.core.Tracer) for value in data]
    missing = (
        complete.recording.incomplete
        or may_overrun(graph, behind, length)
        or any(np.isnan(x).any() for x, hides in zip(data, hidden, strict=True) if not hides)
    )
    if not missing and not any(hidden):
        return complete
    gapped = _analysed(replace(complete, gaps=True))
    # Traced data cannot be inspected. Allow for gaps unless that alone would rule out the exact
    # solver; then a gap gives NaN.
    return gapped if missing or findings(complete) or not findings(gapped) else complete
