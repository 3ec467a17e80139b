"""What a program's discrete sites allow: to list all their values, or to condition on them."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gbfilter.graph.sparsity import entry_dependence
from gbfilter.program.analysis.structure import Structure, dependence_on
from gbfilter.program.sites import Kind, Leaf, Place, Site


def count_choices(sites: Sequence[Site], chains: int = 1) -> int:
    """The number of joint values of some sites with finite supports, in one of their `chains`."""
    return math.prod(
        len(s.distribution.support or ()) ** (math.prod(s.distribution.shape) // chains)
        for s in sites
    )


def choices(sites: Sequence[Site], chains: int = 1) -> np.ndarray:
    """The joint values that `count_choices` counts, one in each row."""
    entries = [
        s.distribution.support or ()
        for s in sites
        for _ in range(math.prod(s.distribution.shape) // chains)
    ]
    return np.array(list(itertools.product(*entries)), float)


@lru_cache(maxsize=256)
def memory(structure: Structure, leaves: tuple[Leaf, ...] | None = None) -> int | None:
    """How many steps' draws determine the carry, or these `leaves` of it; None if it never forgets.

    Each entry is followed on its own, so an array that is shifted along forgets its oldest.
    """
    graph, carry = structure.graph, structure.random_carry if leaves is None else leaves
    if not carry:
        return 1
    opaque = [var for op in graph.ops if op.name == "placeholder" for var in op.outputs]
    uses = entry_dependence(graph, [x.before for x in carry], [x.after for x in carry], opaque)
    if uses is None:
        return None
    old, depth = np.ones(uses.shape[0], bool), 0  # the entries that still depend on the start
    while old.any():
        still = uses @ old > 0
        if np.array_equal(still, old):
            return None
        old, depth = still, depth + 1
    return max(depth, 1)


def regimes_of(sites: Sequence[Site]) -> list[Site]:
    """The discrete latent ones among some sites."""
    return [site for site in sites if site.distribution.discrete and site.kind is Kind.LATENT]


def regime_obstacle(structure: Structure, linear: bool = True) -> str | None:
    """Why the program is not Gaussian, and `linear`, given its discrete sites, if it is not."""
    draws = structure.free + structure.step_draws
    if len(regimes_of(draws)) in (0, len(draws)):
        return "it needs both discrete and Gaussian latent sites"
    return _obstacle(structure, linear, students=[])


def conditional_obstacle(structure: Structure, linear: bool) -> str | None:
    """Why it is not Gaussian, and `linear`, given discrete sites and Student-t scales to list."""
    for site in regimes_of(structure.free + structure.step_draws):
        if site.distribution.support is None:
            return f"{site.name!r} has too many values to list"
    sites = structure.sites(Place.STEP, Kind.LATENT)
    sites += [site for site in structure.observations if site not in structure.step_draws]
    return _obstacle(structure, linear, [site for site in sites if site.distribution.is_student])


def _obstacle(structure: Structure, linear: bool, students: Sequence[Site]) -> str | None:
    draws = structure.free + structure.step_draws
    regimes = regimes_of(draws)
    rest = [site for site in draws if site not in regimes]
    found = dependence_on(structure.graph, {site.value for site in rest}, structure.carry)
    for site in regimes:
        if any(found[var].sources for var in site.params):
            return f"the distribution of {site.name!r} depends on the continuous state"
    for site in rest + structure.observations:
        if not (site.gaussian or site in students):
            return f"{site.name!r} is {site.distribution.name}, not Gaussian"
        location = next(iter(site.distribution.locations), None)
        for index, var in enumerate(site.params):
            if found[var].sources if index != location else linear and found[var].nonlinear:
                return f"{site.name!r} is not linear and Gaussian, even given the discrete sites"
    carried = [var for leaf in structure.carry for var in (leaf.initial, leaf.after)]
    if linear and any(found[var].nonlinear for var in carried):
        return "the carry is nonlinear, even given the discrete sites"
    return None
