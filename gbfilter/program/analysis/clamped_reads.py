"""Find the reads of observed data that repeat its last row past the end, as in JAX.

Elsewhere such a read gives NaN. But a program that forecasts by scanning on beyond its data may
go on reading that data as an input, and then counts on getting a number.
"""

from collections.abc import Iterable

from gbfilter.graph.flat import Graph, Var
from gbfilter.graph.primitives import tests_for_nan
from gbfilter.program.analysis.step_counters import row_reads
from gbfilter.program.sites import Kind, Loop, Place, Recording


def clamped_reads(graph: Graph, recording: Recording) -> dict[Var, str]:
    """The result of each such read, and the name of the site whose data it is.

    A read that is itself observed, or that the program tests for NaN, is a gap instead.
    """
    loop, types = recording.loop, graph.types
    moving = graph.descendants([loop.time, *(leaf.before for leaf in loop.carry)])
    own_rows = {row.current for row in loop.rows}
    own_rows |= {read.op.outputs[0] for read in row_reads(graph, loop)}
    reads = {
        op.outputs[0]: op.inputs[0]
        for op in graph.ops
        if op.name in ("dynamic_slice", "gather")
        and op.inputs[0] not in moving
        and op.outputs[0] in moving
        and op.outputs[0] not in own_rows
    }
    given = {
        graph.producers[site.data].inputs[0]: site.name
        for site in recording.sites
        if site.kind is Kind.OBSERVED and site.place is Place.STEP
    }
    observed = _ancestors_across_steps(graph, loop, given)
    runs_out = any(types[reads[var]].shape[0] < loop.length for var in observed.intersection(reads))
    if not (reads and (recording.incomplete or runs_out)):
        return {}
    tests = [op.inputs[0] for op in graph.ops if tests_for_nan(op)]
    inputs = graph.ancestors(graph.outputs) - observed - _ancestors_across_steps(graph, loop, tests)
    return {
        var: name
        for value, name in given.items()
        for source in graph.ancestors([value]).intersection(graph.inputs)
        for var in inputs.intersection(reads)
        if types[source].ndim and source in graph.ancestors([reads[var]])
    }


def _ancestors_across_steps(graph: Graph, loop: Loop, targets: Iterable[Var]) -> set[Var]:
    """All that some values are computed from at any step, back to the draws."""
    draws = {op.outputs[0] for op in graph.ops if op.name == "placeholder"}
    found = graph.ancestors(targets, draws)
    while new := {leaf.after for leaf in loop.carry if leaf.before in found} - found:
        found |= graph.ancestors(new, draws)
    return found
