"""Prove that running a program on consecutive parts of a series equals one run on the whole."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from gbfilter.errors import ModelError
from gbfilter.graph.flat import Graph, Var
from gbfilter.graph.rowwise import rowwise
from gbfilter.program.analysis.step_counters import origin, row_reads
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Place, Site

_OWN_INDEX = (
    "uses a time index that the program builds itself, which would restart in each piece. Count in "
    "the carry, as in `return (state, t + 1), None`, or pass the times as an argument"
)
_OTHER_ROWS = (
    "uses other rows of an argument than its own step's, as `diff`, `cumsum`, `y[1:]` and "
    "`y.std()` do, and a piece lacks those. Compute that beforehand and pass it in, or carry the "
    "last value"
)
_FIRST_STEP = (
    "is not the same at every step, and each piece would begin afresh. Write the model as one "
    "`scan` with all its observations inside"
)
_NO_ARGUMENT = (
    "reads a series that is none of the arguments, so it may not be this piece's. Pass the series "
    "as an argument, and transform it with `jax.numpy`"
)


def check_resumable(model: StateSpaceModel, arguments: Sequence[Any]) -> None:
    """Raise unless each step uses only its own row of the arrays among `arguments`."""
    structure = model.structure
    graph = structure.traced.with_calls_inlined(range(len(structure.traced.types)))
    values = dict(zip(graph.inputs, model.inputs, strict=True))
    roots: list[tuple[str, Site | None, Var]] = [
        (f"site {s.name!r}", s, s.value) for s in structure.recording.sites if s.place is Place.STEP
    ]
    roots += [("the carry", None, leaf.after) for leaf in structure.carry]
    walks = [(subject, site, _InputsUsed(structure, graph, var)) for subject, site, var in roots]
    series = {var for *_, walk in walks for var in walk.series}
    for subject, site, walk in walks:
        reason = walk.reason
        if not series.isdisjoint(walk.whole):
            reason = reason or _OTHER_ROWS
        if not all(_is_given(values[var], arguments, site) for var in walk.series):
            reason = reason or _NO_ARGUMENT
        if reason:
            raise ModelError(f"This model cannot be resumed: {subject} {reason}.")


class _InputsUsed:
    """The inputs behind one value of the step: those read by the row, and those used whole.

    `reason` says why that value cannot be computed from the new rows alone, if it cannot.
    """

    def __init__(self, structure: Structure, graph: Graph, root: Var) -> None:
        self.graph, self.loop = graph, structure.recording.loop
        self.reason: str | None = None
        self.series: set[Var] = set()
        self._static: set[Var] = set()
        for var, axis in self._rows_behind(structure, root):
            self._follow_row(var, axis)
        self.whole = graph.ancestors(self._static, {site.value for site in structure.free})

    def _rows_behind(self, structure: Structure, root: Var) -> Iterator[tuple[Var, int]]:
        graph, loop = self.graph, self.loop
        rows = {row.current: (row.series, 0) for row in loop.rows}
        rows |= {op.outputs[0]: (op.inputs[0], axis) for op, _, axis in row_reads(graph, loop)}
        fixed = {leaf.before: leaf.initial for leaf in loop.carry if leaf.after == leaf.before}
        carried = [leaf.before for leaf in loop.carry]
        moving = graph.descendants([loop.time, *carried])
        others = {s.value for s in structure.recording.sites if s.family and s.value != root}
        stop = {*rows, *others, *(set(range(len(graph.types))) - moving)}
        # NumPyro gives a scalar parameter an axis, which at one step looks like that of time.
        params = [var for s in structure.recording.sites if s.value == root for var in s.params]
        promoted = {origin(graph, var, set(rows)) for var in params} if loop.length == 1 else set()
        for var in graph.ancestors([root], stop):
            if var in rows and var in promoted and origin(graph, rows[var][0]) in graph.inputs:
                self._static.add(rows[var][0])
            elif var in rows:
                yield rows[var]
            elif var == loop.time:
                self.reason = _FIRST_STEP
            elif var in fixed or var not in moving:
                self._static.add(fixed.get(var, var))
        data = [site.data for site in structure.observations if site.value == root]
        counted = graph.descendants(leaf.before for leaf in structure.known_carry)
        for var in (graph.ancestors(data, stop) - stop) & counted:
            op = graph.producers[var]
            if op.name in ("dynamic_slice", "gather") and op.inputs[0] not in moving:
                self.reason = _OTHER_ROWS

    def _follow_row(self, var: Var, axis: int) -> None:
        pending, seen = [(var, axis)], set()
        while pending:
            if (need := pending.pop()) in seen:
                continue
            seen.add(need)
            if (op := self.graph.producers.get(need[0])) is None:
                self.series.add(need[0])
            elif op.name == "iota":
                self.reason = _OWN_INDEX if op.params["dimension"] == need[1] else self.reason
            elif op.name == "placeholder":  # the data of a site outside the scan
                pending.append((op.inputs[0], need[1]))
            elif not any(self.graph.types[source].shape for source in op.inputs):
                self._static.update(op.inputs)
            elif rule := rowwise(self.graph, op, need[1]):
                for source, own in zip(op.inputs, rule.axes, strict=True):
                    if own is None:
                        self._static.add(source)
                    else:
                        pending.append((source, own))
            elif self.graph.ancestors(op.outputs).isdisjoint(self.graph.inputs):
                self.reason = _OWN_INDEX
            else:
                self.reason = _OTHER_ROWS


def _is_given(value: Any, arguments: Sequence[Any], site: Site | None) -> bool:
    """Whether an array is an argument, a column of one, or data for a model that takes none."""
    arrays = [x for x in arguments if np.ndim(x)]
    if isinstance(value, jax.core.Tracer) or any(value is x for x in arrays):
        return True
    if not arrays:
        return site is not None and site.data is not None
    table = [x.reshape(len(x), -1).T for x in arrays if isinstance(x, np.ndarray)]
    return all(
        any(np.array_equal(column, given, equal_nan=True) for part in table for given in part)
        for column in np.reshape(value, (len(value), -1)).T
    )
