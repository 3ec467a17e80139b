"""Run a program's Python body only when it could mean something new.

Within one of the user's calls a trace is reused for the same arguments. A later call reuses it if
the program never saw its data's values, and its `snapshot` shows that nothing else has changed.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data.arguments import Arguments
from gbfilter.program.analysis.structure import Structure, interned, structure_of
from gbfilter.program.recording.params import Supports, check_supports
from gbfilter.program.recording.paths.recursion import PathChoices
from gbfilter.program.recording.tracing import trace_program
from gbfilter.program.snapshots import snapshot


class _Trace(NamedTuple):
    structure: Structure
    inputs: list[Any]
    obstacles: dict[str, str]
    supports: Supports


def as_written(
    program: Callable[..., Any], arguments: Arguments, params: Mapping[str, Any], paths: PathChoices
) -> tuple[Structure, list[Any]]:
    """The program's structure as it is written, and its inputs."""
    given = jax.tree.leaves((arguments.args, arguments.kwargs, arguments.original, dict(params)))
    key = (paths.static, paths.derive, jax.enable_x64.value, *params, *map(id, given))
    traces = {} if arguments.traces is None else arguments.traces
    if key not in traces:
        # Holding what was given keeps other objects from taking its identity.
        traces[key] = _trace(program, arguments, params, paths), given
    structure, inputs, obstacles, _ = traces[key][0]
    paths.obstacles.update(obstacles)
    return structure, list(inputs)


def traced_supports(arguments: Arguments) -> Supports:
    """The supports of the `params` with which a program was just read on these arguments."""
    traces = (trace for trace, _ in (arguments.traces or {}).values())
    return {name: x for trace in traces for name, x in trace.supports.items()}


def _trace(
    program: Callable[..., Any], arguments: Arguments, params: Mapping[str, Any], paths: PathChoices
) -> _Trace:
    leaves, tree = jax.tree.flatten((arguments.args, arguments.kwargs, dict(params)))
    data, slot = [x for x in leaves if _is_data(x)], []
    if not (inside_transformation() or arguments.not_numeric):
        code = snapshot((program, [None if _is_data(x) else x for x in leaves]))
        types = tuple(jax.typeof(x) if _is_data(x) else None for x in leaves)
        choices = paths.static, paths.derive, jax.enable_x64.value
        slot = _slot((code, tree, types, choices)) if code else []
    if slot:
        check_supports(slot[0].supports, params)
        anchor, *constants = slot[0].inputs
        return slot[0]._replace(inputs=[anchor, *data, *constants])
    graph, inputs, recording, supports = trace_program(program, arguments, params, paths)
    found = _Trace(interned(structure_of(graph, recording)), inputs, paths.obstacles, supports)
    saw_no_values = [*map(id, data)] == [*map(id, inputs[1 : 1 + len(data)])]
    if saw_no_values and not recording.masked_draws:  # which are checked on the data itself
        slot.append(found._replace(inputs=[inputs[0], *inputs[1 + len(data) :]]))
    return found


@lru_cache(maxsize=256)
def _slot(key: Hashable) -> list[_Trace]:
    """The place for one trace, whose inputs are kept without the data."""
    return []


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | float)
