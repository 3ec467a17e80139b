"""Which of a program's values are angles."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from jax import Array

from gbfilter.graph import angles
from gbfilter.graph.flat import Var
from gbfilter.program.analysis.structure import Structure


def has_cut(structure: Structure, var: Var) -> bool:
    """Whether a value is computed from an angle. This takes no arithmetic, unlike `periods_of`."""
    return var in _after_cuts(structure)


def periods_of(structure: Structure, var: Var, evaluate: Callable[[Var], Any]) -> Array | None:
    """The period of each entry of a value: 0 if it is no angle, or None if none is.

    `evaluate` gives any known value, such as a change of unit.
    """
    if not has_cut(structure, var):
        return None
    draws = structure.free + structure.step_draws
    sources = {site.value for site in draws} | {leaf.before for leaf in structure.carry}
    circular = [site.value for site in draws if site.distribution.is_circular]
    return angles.periods(structure.graph, var, sources, circular, structure.is_random, evaluate)


@lru_cache(maxsize=256)
def _after_cuts(structure: Structure) -> set[Var]:
    graph = structure.graph
    results = [op.outputs[0] for op in graph.ops if op.name in angles.STARTS]
    computed = [var for var in results if structure.is_random(var) and graph.is_floating(var)]
    sites = structure.recording.sites
    drawn = [site.value for site in sites if site.family is not None and site.family.is_circular]
    return graph.descendants(computed + drawn)
