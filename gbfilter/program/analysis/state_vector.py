"""Choose the values that make up the state vector.

The state holds the random carry and the static coefficients, which pass to the next step. It also
holds any other value that an observation or a kept site needs, such as the old state in a step that
observes before it moves. So for every program the observation and the sites are functions of the
current state alone, and a solver needs to know no other form.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.errors import ModelError, suggest
from gbfilter.graph.dependence import Dependence, propagate
from gbfilter.graph.flat import Values, Var
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.sites import Kind, Place, Site


@dataclass(frozen=True, eq=False)
class Layout:
    """Which values make up the state, and which draws move it.

    A step takes the `previous` values and makes its `draws`. The new state is `carried`, which
    passes to the next step, followed by `extra`, which only this step's sites need.
    """

    structure: Structure
    previous: tuple[Var, ...]
    draws: tuple[Site, ...]
    carried: tuple[Var, ...]
    extra: tuple[Var, ...]
    sites: tuple[Site, ...]
    """The latent and deterministic sites to report."""
    observations: tuple[Site, ...] = ()
    observed_extras: int = 0
    """How many of `extra`, counted from the first, are there for the observation."""

    @property
    def state(self) -> tuple[Var, ...]:
        """The values in the state vector, in order."""
        return self.carried + self.extra

    @property
    def observed_size(self) -> int:
        """The number of leading entries that are in the state whichever sites are kept."""
        return self.size(self.carried + self.extra[: self.observed_extras])

    @property
    def observes_affinely(self) -> bool:
        """Whether the mean of a Gaussian observation is affine in the state."""
        return not any(self.on_state[site.params[0]].nonlinear for site in self.observations)

    @cached_property
    def has_transition_density(self) -> bool:
        """Whether the state is the step's latent sites, or follows from them alone."""
        structure = self.structure
        direct = structure.dependence_of(self.state).sources
        drawn = {site.value for site in self.draws if site.kind is Kind.LATENT}
        whole = len(drawn) == len(self.draws) and drawn <= set(self.state) and bool(drawn)
        means = [var for site in self.observations for var in site.params]
        return whole and (direct | structure.dependence_of(means).sources) <= drawn

    def continuous(self, variables: Sequence[Var]) -> np.ndarray:
        """Which entries of the vector of some values are floats."""
        floats = [self.structure.graph.is_floating(var) for var in variables]
        return np.repeat(np.array(floats, bool), [self.size([var]) for var in variables])

    def shape(self, var: Var) -> tuple[int, ...]:
        """A value's shape."""
        return tuple(self.structure.graph.types[var].shape)

    def size(self, variables: Sequence[Var]) -> int:
        """The number of entries in some values."""
        return sum(math.prod(self.shape(var)) for var in variables)

    def spans(self, variables: Sequence[Var]) -> dict[Var, slice]:
        """Where each random value lies in the vector of them all."""
        spans: dict[Var, slice] = {}
        start = 0
        for var in variables:
            stop = start + self.size([var])
            if self.structure.is_random(var):
                spans.setdefault(var, slice(start, stop))
            start = stop
        return spans

    def unpack(self, variables: Sequence[Var], vector: Array) -> Values:
        """The random values in a vector, each with its own shape and type."""
        types = self.structure.graph.types
        return {
            var: vector[span].reshape(types[var].shape).astype(types[var].dtype)
            for var, span in self.spans(variables).items()
        }

    @cached_property
    def on_state(self) -> dict[Var, Dependence]:
        """How each value depends on the state."""
        return propagate(self.structure.graph, self.spans(self.state))


def pack(values: Sequence[Array]) -> Array:
    """Some arrays as one vector of floats."""
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(value).astype(float) for value in values)])


@lru_cache(maxsize=256)
def step_layout(structure: Structure, keep: frozenset[str] | None) -> Layout:
    """The layout of every step."""
    graph = structure.graph
    sites = _kept(structure.sites(Place.STEP, Kind.LATENT, Kind.DETERMINISTIC), keep)
    static = tuple(site.value for site in structure.coefficients)
    moving = tuple(leaf.before for leaf in structure.random_carry)
    carried = tuple(leaf.after for leaf in structure.random_carry) + static
    draws = [site.value for site in structure.step_draws]

    # Follow the targets back until they meet something that the transition computes anyway.
    computed = graph.ancestors(carried, stop=draws) & graph.descendants([*moving, *draws])
    boundary = {var for var in (*computed, *moving, *draws, *carried) if structure.is_random(var)}

    def needed(targets: Iterable[Var]) -> list[Var]:
        reached = graph.ancestors(filter(structure.is_random, targets), stop=boundary) & boundary
        return sorted(reached.difference(carried))

    imputed = _kept(structure.fed_back, keep)
    seen = needed(var for site in structure.observations for var in site.params)
    extra = tuple(dict.fromkeys(seen + needed(site.value for site in sites + imputed)))
    drawn, observed = tuple(structure.step_draws), tuple(structure.observations)
    return Layout(structure, moving + static, drawn, carried, extra, sites, observed, len(seen))


@lru_cache(maxsize=256)
def origin_layout(structure: Structure, keep: frozenset[str] | None) -> Layout:
    """The layout of the initial state, which is drawn from the static sites."""
    carried = tuple(leaf.initial for leaf in structure.random_carry)
    carried += tuple(site.value for site in structure.coefficients)
    extra = tuple(site.value for site in structure.free if site.value not in carried)
    sites = _kept(structure.static_sites, keep)
    return Layout(structure, (), tuple(structure.free), carried, extra, sites)


@lru_cache(maxsize=256)
def final_layout(structure: Structure, keep: frozenset[str] | None) -> Layout:
    """The layout of what the last step carries on, with the static sites that it determines."""
    static = tuple(site.value for site in structure.coefficients)
    sites = [
        s for s in structure.static_sites if structure.dependence[s.value].sources <= {*static}
    ]
    carried = tuple(leaf.before for leaf in structure.random_carry) + static
    return Layout(structure, (), (), carried, (), _kept(sites, keep))


def check_keep(structure: Structure, keep: Collection[str]) -> None:
    """Raise unless every name is a site that a result can hold."""
    timed = structure.sites(Place.STEP, Kind.LATENT, Kind.OBSERVED, Kind.DETERMINISTIC)
    names = [site.name for site in timed + structure.static_sites]
    for name in keep:
        if name in structure.unreported:
            raise ModelError(
                f"`keep` names {name!r}, which uses the whole path, and is not reported. "
                "Compute it inside the step."
            )
        if name not in names:
            raise ModelError(
                f"`keep` names {name!r}, which is no site to record. {suggest(name, names)}"
            )


def _kept(sites: Sequence[Site], keep: Collection[str] | None) -> tuple[Site, ...]:
    return tuple(
        site for site in sites if (not site.is_auxiliary if keep is None else site.name in keep)
    )
