"""Trace a program on its arguments, to a graph and a record of its sites."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data.arguments import Arguments
from gbfilter.data.tables import NotNumericError
from gbfilter.errors import DataError, ModelError
from gbfilter.graph.flat import Graph, Var, trace
from gbfilter.program.recording.masked_draws import check_masked_draws
from gbfilter.program.recording.params import Params, Supports
from gbfilter.program.recording.paths.recursion import PathChoices
from gbfilter.program.recording.placeholders import check_available
from gbfilter.program.recording.recorder import record
from gbfilter.program.recording.site_recorder import RANDOM_KEY
from gbfilter.program.sites import Kind, Place, Recording, Site

_Traced = tuple[Graph, list[Any], Recording, Supports]

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def trace_program(
    program: Callable[..., Any],
    arguments: Arguments,
    params: Mapping[str, Any],
    paths: PathChoices,
) -> _Traced:
    """The program's graph, its inputs' values, its recorded sites and the supports of `params`.

    The data is first passed as tracers. If the program cannot use those, it is passed as concrete
    arrays, or else as the original pandas or xarray objects.
    """
    call = (arguments.args, arguments.kwargs)
    attempt = partial(_trace, program, params=params, paths=paths)

    attempts: list[Callable[[], Any]] = [
        partial(attempt, call, concrete=False),
        partial(attempt, call, concrete=True),  # it uses NumPy or `if` on its data
        partial(attempt, arguments.original, concrete=True),  # it selects a column
        lambda: attempt(_with_integers_as_keys(arguments.original), concrete=True),
    ]
    try:
        if arguments.not_numeric:
            return _with_text(partial(_first_success, attempts[2:]), arguments)
        return _first_success(attempts)
    except _NEEDS_VALUES as error:
        raise ModelError(
            "The model needs the value of something that is only known as the filter runs: a site, "
            "the carry or a row of the scan. Use `jnp.where` in place of `if`, and `jax.numpy` in "
            "place of NumPy. The error above shows the line."
        ) from error


def _first_success(attempts: Sequence[Callable[[], _Traced]]) -> _Traced:
    """The last attempt is a long shot, so if none works, raise the error of the one before."""
    errors: list[Exception] = []
    for attempt in attempts:
        try:
            return attempt()
        except _NEEDS_VALUES as error:
            if errors:  # the data was concrete, so it needs the value of something random
                raise
            errors.append(error)
        except (TypeError, AttributeError) as error:
            errors.append(error)
    raise errors[-2]


def _with_integers_as_keys(call: Any) -> Any:
    """Arguments whose vectors of integers are not made JAX arrays, so that a dict can use them."""

    def kept(leaf: Any) -> Any:
        is_integers = isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu" and leaf.ndim == 1
        return leaf.view(_Keys) if is_integers else leaf

    return jax.tree.map(kept, call)


class _Keys(np.ndarray):
    """An array of integers that reaches the program as NumPy's."""


def _with_text(attempt: Callable[[], _Traced], arguments: Arguments) -> _Traced:
    """Trace a program that was given text. If it takes that for numbers, show the cell at fault."""
    fault = arguments.not_numeric
    assert fault is not None
    try:
        return attempt()
    except NotNumericError as error:
        raise (fault if str(error.cell) == str(fault.cell) else error) from None
    except (ModelError, DataError, *_NEEDS_VALUES):
        raise
    except (TypeError, ValueError) as error:
        raise fault from error


def _trace(
    program: Callable[..., Any],
    arguments: Any,
    params: Mapping[str, Any],
    paths: PathChoices,
    concrete: bool,
) -> _Traced:
    """One attempt at tracing. If `concrete`, the program gets its data as values, not tracers."""
    call, data = _as_function_of_data(program, arguments, concrete)
    evaluation = jax.ensure_compile_time_eval if concrete else nullcontext
    supports: Supports = {}

    def run(anchor: Array, data: dict[int, Any], values: dict[str, Any]) -> Recording:
        with evaluation():
            return record(partial(call, data), Params(values, params, supports), anchor, paths)

    inputs = (False, data, dict(params))
    graph, constants, recording = trace(run, *inputs)
    check_available(graph)
    if recording.masked_draws and not inside_transformation():
        with evaluation():
            check_masked_draws(partial(call, data), params, recording.masked_draws)
    param_inputs = graph.inputs[1 + len(data) : len(graph.inputs) - len(constants)]
    recording = _without_unused_keys(graph, _without_fixed_priors(graph, recording, param_inputs))
    # Copied, so that a result does not change with the program's globals.
    constants = [np.array(x) if isinstance(x, np.ndarray) else x for x in constants]
    return graph, jax.tree.leaves(inputs) + constants, recording, supports


def _as_function_of_data(
    program: Callable[..., Any], arguments: Any, concrete: bool
) -> tuple[Callable[[dict[int, Any]], Any], dict[int, Any]]:
    """The program as a function of the arguments to trace, and those by their flat position."""
    leaves, tree = jax.tree.flatten(arguments)
    kinds = jax.core.Tracer if concrete else (jax.Array, np.ndarray, float)

    def call(data: dict[int, Any]) -> Any:
        given = [data.get(index, leaf) for index, leaf in enumerate(leaves)]
        given = [jnp.asarray(x) if _is_numeric_array(x) else x for x in given]
        args, kwargs = jax.tree.unflatten(tree, given)
        return program(*args, **kwargs)

    return call, {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, kinds)}


def _is_numeric_array(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray) and type(value) is not _Keys
    return is_array and value.dtype.kind in "biufc"


def _without_unused_keys(graph: Graph, recording: Recording) -> Recording:
    """Drop the site of each random key that a handler asked for, and nothing drew from."""
    keys = {site.name: site.value for site in recording.sites if site.name.startswith(RANDOM_KEY)}
    if not keys:
        return recording
    others = replace(recording, sites=tuple(s for s in recording.sites if s.name not in keys))
    used = graph.ancestors(jax.tree.leaves(others))
    unused = {name for name, var in keys.items() if var not in used}
    loops = [
        replace(x, sites=tuple(n for n in x.sites if n not in unused)) for x in recording.loops
    ]
    sites = tuple(site for site in recording.sites if site.name not in unused)
    return replace(recording, sites=sites, loops=tuple(loops))


def _without_fixed_priors(graph: Graph, recording: Recording, params: Sequence[Var]) -> Recording:
    """Drop each substituted static site whose density no other site or parameter can change."""
    if not any(site.substituted for site in recording.sites):
        return recording
    unknown = [site.value for site in recording.of_kind(Kind.LATENT, Kind.PARAM)]
    varying = graph.descendants([*unknown, *recording.loop_results, *params])

    def is_constant(site: Site) -> bool:
        static = site.substituted and site.place is not Place.STEP
        return static and varying.isdisjoint([*site.params, site.data])

    return replace(recording, sites=tuple(s for s in recording.sites if not is_constant(s)))
