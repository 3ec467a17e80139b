"""Prove that a program's discrete chains are independent, given the draws that they share."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gbfilter.graph.flat import Var
from gbfilter.graph.rowwise import with_size
from gbfilter.program.analysis import discrete
from gbfilter.program.analysis.structure import Structure, dependence_on
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.program.splitting.plates import CoupledError, with_axes_behind

# Every particle lists this many moves of every chain at most.
_MOST_PAIRS = 256


@dataclass(frozen=True, eq=False)
class Chains:
    """Discrete chains that lie along one axis of their sites, and meet only in other draws."""

    structure: Structure
    count: int
    sites: tuple[Site, ...]
    """The chains' own latent sites. All others are shared."""
    reached: frozenset[Var]
    """The values that depend on those sites."""
    axes: dict[Var, int]
    """The chains' axis in each value whose every entry depends on one chain alone."""
    memory: int
    """How many steps' draws determine a chain's carry."""

    def own(self, sites: Sequence[Site]) -> list[Site]:
        """Those of some sites that are the chains' own."""
        return [site for site in sites if site in self.sites]

    @property
    def slot_count(self) -> int:
        """The slots for one chain's remembered draws and its initial states, as in `Forward`."""
        start = discrete.count_choices(self.own(self.structure.free), self.count)
        return int(self.width**self.memory) * -(-start // self.width)

    @property
    def width(self) -> int:
        """The number of values that one chain can draw in a step."""
        return discrete.count_choices(self.own(self.structure.step_draws), self.count)

    def owners(self, variables: Sequence[Var]) -> np.ndarray:
        """The chain of each entry of some values laid end to end; 0 for an entry that is shared."""
        found = [np.zeros(0, int)]
        for var in variables:
            shape = self.structure.graph.types[var].shape
            whole = np.indices(shape)[self.axes[var]] if var in self.axes else np.zeros(shape, int)
            found.append(whole.ravel())
        return np.concatenate(found)

    def choices(self, draws: Sequence[Site]) -> dict[Var, np.ndarray]:
        """Each joint value of one chain's draws, on a first axis, with all chains taking it."""
        sites, found, start = self.own(draws), {}, 0
        table = discrete.choices(sites, self.count)
        for site in sites:
            like, axis = self.structure.graph.types[site.value], self.axes[site.value]
            shape = with_size(like.shape, axis, 1)
            values = table[:, start : start + math.prod(shape)].reshape(-1, *shape)
            values = np.broadcast_to(values, (len(table), *like.shape))
            found[site.value] = values.astype(like.dtype)
            start += math.prod(shape)
        return found


@lru_cache(maxsize=256)
def chains_of(structure: Structure) -> Chains | None:
    """The most numerous chains that share some draw and are otherwise independent, if any."""
    draws = structure.free + structure.step_draws
    if any(site.kind is not Kind.LATENT for site in draws):
        return None
    finite = [s for s in draws if s.distribution.support and s not in structure.coefficients]
    batches = [site.distribution.batch_shape for site in finite if site.place is Place.STEP]
    counts = {size for batch in batches for size in batch if size > 1}
    for count in sorted(counts, reverse=True):
        sites = tuple(site for site in finite if count in site.distribution.batch_shape)
        shared = [site for site in draws if site not in sites]
        if shared and all(site.distribution.can_sample for site in shared):
            with suppress(CoupledError):
                return _proven(structure, count, sites, shared)
    return None


def _proven(
    structure: Structure, count: int, sites: tuple[Site, ...], shared: list[Site]
) -> Chains:
    found = dependence_on(structure.graph, {site.value for site in sites}, structure.carry)
    reached = frozenset(var for var, dependence in found.items() if dependence.sources)
    if any(reached.intersection(site.params) for site in shared):
        raise CoupledError

    def extended(axes: dict[Var, int], var: Var, shape: tuple[int, ...]) -> dict[Var, int]:
        for axis in (axis for axis, size in enumerate(shape) if size == count):
            with suppress(CoupledError):
                return with_axes_behind(structure, axes, var, axis, reached.__contains__)
        raise CoupledError

    axes: dict[Var, int] = {}
    types = structure.graph.types
    seen = [site for site in structure.observations if reached.intersection(site.params)]
    for site in (*seen, *sites):
        axes = extended(axes, site.value, site.distribution.batch_shape)
    carry = tuple(leaf for leaf in structure.carry if leaf.before in reached)
    for leaf in carry:
        axes = extended(axes, leaf.before, types[leaf.before].shape)
    for site in structure.recording.sites:
        if site.kind is Kind.DETERMINISTIC and site.value in reached:
            with suppress(CoupledError):  # a total over the chains feeds nothing, and is sampled
                axes = extended(axes, site.value, types[site.value].shape)
    memory = discrete.memory(structure, carry)
    if memory is None or any(types[var].shape[axis] != count for var, axis in axes.items()):
        raise CoupledError
    chains = Chains(structure, count, sites, reached, axes, memory)
    if chains.slot_count * chains.width > _MOST_PAIRS:
        raise CoupledError
    return chains
