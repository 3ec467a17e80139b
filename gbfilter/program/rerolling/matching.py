"""Prove that the passes of a Python loop repeat the operations of its last pass.

That pass is the template. Each of its values is paired with the value in the same place in every
earlier pass. The values that it takes from outside are then constants, rows of data, or the carry.
"""

from dataclasses import dataclass, field
from functools import cached_property

from gbfilter.graph.fingerprints import of_operation
from gbfilter.graph.flat import Graph, Op, Var
from gbfilter.program.rerolling.passes import Stack, site_inputs
from gbfilter.program.sites import Kind, Site

_LONGEST_LAG = 32


@dataclass
class Pass:
    """One pass, as an instance of the template."""

    number: int
    values: dict[Var, Var] = field(default_factory=dict)
    """Its own value for each of the template's."""
    replaced: set[Var] = field(default_factory=set)
    """The values that it computes differently, as the first pass may from a plain number."""


@dataclass(frozen=True, eq=False)
class Template:
    """The last pass of a loop, with all the sites of the program and of each pass."""

    graph: Graph
    sites: tuple[Site, ...]
    passes: list[list[Site]]
    stacks: list[Stack]

    def roots(self, number: int) -> list[Var]:
        """What one pass computes."""
        sites = self.passes[number]
        inputs = [var for site in sites for var in site_inputs(self.graph, site)]
        drawn = [site.value for site in sites if site.kind is Kind.LATENT]
        return inputs + drawn + [stack.rows[number - len(self.passes)] for stack in self.stacks]

    @cached_property
    def newest(self) -> dict[Var, int]:
        """The last pass on whose draws a value depends. Values that depend on none are absent."""
        found = {
            site.value: number
            for number, own in enumerate(self.passes)
            for site in own
            if site.kind is Kind.LATENT
        }
        for op in self.graph.ops:
            if numbers := [found[var] for var in op.inputs if var in found]:
                found |= {var: max(found.get(var, 0), *numbers) for var in op.outputs}
        return found

    @cached_property
    def own(self) -> set[Var]:
        """The random values that the template computes, and no earlier pass has."""
        graph, last = self.graph, len(self.passes) - 1
        drawn = {site.value for site in self.sites if site.kind in (Kind.LATENT, Kind.PARAM)}
        earlier = graph.ancestors(var for number in range(last) for var in self.roots(number))
        outside = earlier | (drawn - {site.value for site in self.passes[last]})
        return (graph.ancestors(self.roots(last), outside) & graph.descendants(drawn)) - outside

    @cached_property
    def inputs(self) -> list[Var]:
        """The values that the template takes from outside itself."""
        ops = (self.graph.producers[var] for var in self.own)
        used = {var for op in ops if op.name != "placeholder" for var in op.inputs}
        return sorted(used.union(self.roots(len(self.passes) - 1)) - self.own)

    def match(self) -> list[Pass]:
        """The passes that repeat the template, from the first that does to the last."""
        found: list[Pass] = []
        for number in reversed(range(len(self.passes))):
            if (one := self._match(number)) is None:
                break
            found.insert(0, one)
            if one.replaced:
                break
        return found

    def _match(self, number: int) -> Pass | None:
        graph, one = self.graph, Pass(number)
        draws = {
            ours.value: theirs.value
            for ours, theirs in zip(self.passes[-1], self.passes[number], strict=True)
            if ours.kind is Kind.LATENT
        }
        pending = list(zip(self.roots(len(self.passes) - 1), self.roots(number), strict=True))
        while pending:
            ours, theirs = pending.pop()
            if not self._same_type(ours, theirs) or draws.get(ours, theirs) != theirs:
                return None
            if ours in one.values:
                if not self._equal(one.values[ours], theirs):
                    return None
                continue
            one.values[ours] = theirs
            if ours not in self.own or ours in draws:
                continue
            op, other = graph.producers[ours], graph.producers.get(theirs)
            if other and _same_operation(op, ours, other, theirs):
                pending += zip(op.inputs, other.inputs, strict=True)
            elif self.newest.get(theirs, -1) < number:
                one.replaced.add(ours)
            else:
                return None
        return one

    def source(self, var: Var, passes: list[Pass]) -> tuple[Var, int] | None:
        """The template's value that an input is a copy of, and how many passes earlier."""
        for lag in range(1, min(len(passes), _LONGEST_LAG + 1)):
            wanted = passes[-1].values[var]
            for ours, theirs in passes[-1 - lag].values.items():
                if theirs == wanted and ours in self.own:
                    pairs = zip(passes, passes[lag:], strict=False)
                    if all(early.values.get(ours) == late.values[var] for early, late in pairs):
                        return ours, lag
        return None

    def is_constant(self, variables: list[Var]) -> bool:
        """Whether some values are all the same."""
        return all(self._equal(var, variables[0]) for var in variables)

    def _same_type(self, one: Var, other: Var) -> bool:
        first, second = self.graph.types[one], self.graph.types[other]
        return bool(first.shape == second.shape and first.dtype == second.dtype)

    def _equal(self, one: Var, other: Var) -> bool:
        op, second = self.graph.producers.get(one), self.graph.producers.get(other)
        if one == other or not (op and second and op.name == "literal"):
            return one == other
        return _same_operation(op, one, second, other)


def _same_operation(op: Op, result: Var, other: Op, other_result: Var) -> bool:
    if op.name != other.name or op.name == "placeholder" or len(op.inputs) != len(other.inputs):
        return False
    first, second = (of_operation(x.name, x.params, x.apply) for x in (op, other))
    return first == second and op.outputs.index(result) == other.outputs.index(other_result)
