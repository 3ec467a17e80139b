"""Find the passes of a Python loop from the numbers in its sites' names."""

import re
from typing import NamedTuple

from gbfilter.graph.flat import Graph, Op, Var
from gbfilter.program.sites import Kind, Site

_FEWEST = 3
_NUMBER = re.compile(r"\d+(?=\D*$)")


class Stack(NamedTuple):
    """An array that the program builds from a list with one value for each pass."""

    result: Var
    axis: int
    rows: list[Var]


def stem(name: str) -> str | None:
    """A name without its last number, or None if it has none."""
    return _NUMBER.sub("", name) if _NUMBER.search(name) else None


def find_passes(sites: tuple[Site, ...]) -> list[list[Site]]:
    """The sites of each pass: the last run of numbered names whose stems repeat in one order."""
    numbered = [site for site in sites if stem(site.name) is not None]
    stems = [stem(site.name) for site in numbered]
    if not stems or stems[-1] not in stems[:-1]:
        return []
    period = stems[-2::-1].index(stems[-1]) + 1
    passes: list[list[Site]] = []
    for stop in range(len(numbered), period - 1, -period):
        own = numbered[stop - period : stop]
        if passes and list(map(_role, own)) != list(map(_role, passes[0])):
            break
        passes.insert(0, own)
    return passes if len(passes) >= _FEWEST else []


def _role(site: Site) -> tuple[object, ...]:
    return stem(site.name), site.kind, site.family, site.plates, site.substituted


def site_inputs(graph: Graph, site: Site) -> list[Var]:
    """What a site is computed from; for a deterministic site, its value."""
    if site.kind is Kind.DETERMINISTIC:
        return [site.value]
    return [*site.params, *([] if site.data is None else graph.producers[site.data].inputs[:1])]


def find_stacks(graph: Graph, passes: list[list[Site]]) -> list[Stack]:
    """The arrays with a row for each pass that the program makes after its loop."""
    sites = [site for own in passes for site in own]
    drawn = graph.descendants(site.value for site in sites if site.kind is Kind.LATENT)
    in_loop = graph.ancestors(var for site in sites for var in site_inputs(graph, site))
    stacks = []
    for op in graph.ops:
        if op.name in ("stack", "concatenate") and op.outputs[0] in drawn - in_loop:
            axis = op.params["axis" if op.name == "stack" else "dimension"]
            rows = list(op.inputs) if op.name == "stack" else _joined_rows(graph, op, axis)
            if rows and len(rows) >= len(passes):
                stacks.append(Stack(op.outputs[0], axis, rows))
    return stacks


def _joined_rows(graph: Graph, op: Op, axis: int) -> list[Var] | None:
    """The rows that were given a new axis and then concatenated, perhaps in several rounds."""
    shape = graph.types[op.outputs[0]].shape
    rows: list[Var] = []
    for var in op.inputs:
        part = graph.producers.get(var)
        if part and part.name == "concatenate" and part.params["dimension"] == axis:
            if (inner := _joined_rows(graph, part, axis)) is None:
                return None
            rows += inner
        elif part and _only_adds_axis(graph, part, axis, shape):
            rows.append(part.inputs[0])
        else:
            return None
    return rows


def _only_adds_axis(graph: Graph, op: Op, axis: int, whole: tuple[int, ...]) -> bool:
    in_order = op.name == "broadcast_in_dim" or (
        op.name == "reshape" and not op.params["dimensions"]
    )
    if not in_order or graph.types[op.outputs[0]].shape[axis] != 1:
        return False
    return bool(graph.types[op.inputs[0]].shape == whole[:axis] + whole[axis + 1 :])
