"""Find the signal: the affine functions of the state through which an observation sees it."""

from collections.abc import Mapping
from functools import lru_cache

from gbfilter.graph.dependence import Dependence
from gbfilter.graph.flat import Var
from gbfilter.program.analysis.state_vector import Layout
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.sites import Kind, Place


def _last_affine(structure: Structure, dependence: Mapping[Var, Dependence]) -> list[Var]:
    """The affine values that are met first on the way back from the observations' parameters."""
    affine = {var for var, own in dependence.items() if own.sources and not own.nonlinear}
    params = [var for site in structure.observations for var in site.params]
    return sorted(structure.graph.ancestors(params, stop=affine) & affine)


@lru_cache(maxsize=256)
def signal_of(layout: Layout) -> tuple[Var, ...]:
    """The values in the signal. They are the state's own, if those are fewer."""
    found = _last_affine(layout.structure, layout.on_state)
    own = layout.carried + layout.extra[: layout.observed_extras]
    return tuple(found) if layout.size(found) <= layout.size(own) else tuple(layout.spans(own))


def outside_the_signal(structure: Structure) -> set[Var]:
    """The draws that an observation sees other than in a sum with the moving state."""
    moving = {site.value for site in structure.sites(Place.STEP, Kind.LATENT)}
    moving |= {leaf.before for leaf in structure.random_carry}
    dependence = structure.dependence
    sources = [dependence[var].sources for var in _last_affine(structure, dependence)]
    return {var for own in sources if moving.isdisjoint(own) for var in own}
