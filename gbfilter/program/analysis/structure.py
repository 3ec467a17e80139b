"""Sort a recorded program into what is known, what is state, and how each depends on the other."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial

import jax
import jax.numpy as jnp

from gbfilter.errors import ModelError, quoted
from gbfilter.graph.bounds import guard_reads
from gbfilter.graph.dependence import Dependence, join, propagate
from gbfilter.graph.flat import Graph, Var
from gbfilter.program.analysis.clamped_reads import clamped_reads
from gbfilter.program.analysis.rounding import guard_spreads
from gbfilter.program.analysis.step_counters import with_local_reads
from gbfilter.program.sites import Kind, Leaf, Place, Recording, Site


@dataclass(frozen=True)
class Structure:
    """A program's graph and what it proves. Two that compute the same thing are equal."""

    key: Hashable
    traced: Graph = field(compare=False)
    recording: Recording = field(compare=False)
    gaps: bool
    """Whether an observation that the program goes on to use may be missing, and so be latent."""
    resumed: bool = False
    """Whether this run continues an earlier one, and so takes its carry from a saved state."""

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.key, self.gaps, self.resumed))

    def sites(self, place: Place, *kinds: Kind) -> list[Site]:
        """The sites of these kinds at one place, in program order."""
        return [s for s in self.recording.sites if s.place is place and s.kind in kinds]

    @cached_property
    def observations(self) -> list[Site]:
        """The observed sites of the step, with the factors that depend on its state."""
        return [s for s in self.sites(Place.STEP, Kind.OBSERVED) if s not in self.offsets]

    @cached_property
    def offsets(self) -> list[Site]:
        """The step's factors that do not depend on the state. They only add to the likelihood."""
        observed = self.sites(Place.STEP, Kind.OBSERVED)
        drawn = {site.value for site in self.recording.of_kind(Kind.LATENT)}
        drawn |= {site.value for site in observed if self.gaps and not site.is_factor}
        random = dependence_on(self.graph, drawn, self.carry)
        return [s for s in observed if s.is_factor and not random[s.params[0]].sources]

    @cached_property
    def constants(self) -> list[Site]:
        """The observed sites and factors outside the loop, which no draw reaches.

        A later piece of a stream counts only those that have a row for each of its own steps.
        """
        sites = self.sites(Place.BEFORE, Kind.OBSERVED) + self.sites(Place.AFTER, Kind.OBSERVED)
        length = self.recording.loop.length
        return [s for s in sites if not self.resumed or length in s.distribution.shape]

    @property
    def observed_names(self) -> frozenset[str]:
        """The names of the `observations`."""
        return frozenset(site.name for site in self.observations)

    @property
    def observation_size(self) -> int:
        """The number of entries observed at each step."""
        return sum(math.prod(site.distribution.shape) for site in self.observations)

    @cached_property
    def graph(self) -> Graph:
        """The graph to evaluate. Its only placeholders are the draws, the carry and the time."""
        return self._evaluable(self.clamped_reads)

    @cached_property
    def unclamped_graph(self) -> Graph:
        """The same, but the `clamped_reads` give NaN past the end as all others do."""
        return self._evaluable(())

    @cached_property
    def clamped_reads(self) -> dict[Var, str]:
        """The reads of an observed site's data that repeat its last row, with that site's name."""
        return clamped_reads(self.traced, self.recording)

    def _evaluable(self, clamped: Iterable[Var]) -> Graph:
        recording = self.recording
        varying = [recording.loop.time, *(leaf.before for leaf in self.carry)]
        graph = with_local_reads(self.traced, recording.loop) if self.resumed else self.traced
        exempt = [*(row.current for row in recording.loop.rows), *clamped]
        graph = guard_reads(graph, varying, exempt)
        for leaf in self.recording.loop.carry:
            if leaf.after == leaf.before:
                graph = graph.rewired(leaf.before, "copy", [leaf.initial], lambda value: value)
        for site in self.recording.sites:
            if site.kind is Kind.PARAM:
                initial = graph.producers[site.value].inputs[0]
                graph = graph.rewired(site.value, "copy", [initial], lambda value: value)
            if site.kind is Kind.OBSERVED:
                given = graph.producers[site.data].inputs[0]
                graph = graph.rewired(site.data, "copy", [given], lambda value: value)
                if not (self.gaps and site.place is Place.STEP):
                    cast = partial(jnp.asarray, dtype=graph.types[site.value].dtype)
                    graph = graph.rewired(site.value, "convert_element_type", [site.data], cast)
        return guard_spreads(graph, recording)

    @cached_property
    def carry(self) -> list[Leaf]:
        """The leaves of the carry that the step changes."""
        return [leaf for leaf in self.recording.loop.carry if leaf.after != leaf.before]

    @cached_property
    def _step_targets(self) -> list[Var]:
        targets = [leaf.after for leaf in self.carry]
        targets += [site.value for site in self.sites(Place.STEP, Kind.LATENT, Kind.DETERMINISTIC)]
        return targets + [var for site in self.observations for var in site.params]

    @cached_property
    def _used_by_step(self) -> set[Var]:
        return self.graph.ancestors(self._step_targets)

    @cached_property
    def used_as_input(self) -> set[Var]:
        """The values that the step depends on, other than through the data that it observes."""
        return self.graph.ancestors(self._step_targets, {site.data for site in self.observations})

    @property
    def has_inputs(self) -> bool:
        """Whether the step uses a row of the scan for anything but an observation."""
        return any(row.current in self.used_as_input for row in self.recording.loop.rows)

    @cached_property
    def inputs_read_by_row(self) -> list[Var]:
        """The graph's inputs of which the step takes a part by the time, other than as its data."""
        graph, stop = self.graph, {site.data for site in self.observations}
        used = self.used_as_input | graph.ancestors((s.params[0] for s in self.offsets), stop)
        timed = graph.descendants([self.recording.loop.time, *(x.before for x in self.known_carry)])
        arrays = [
            op.inputs[0]
            for op in graph.ops
            if op.name in ("dynamic_slice", "gather")
            and op.outputs[0] in used
            and any(var in timed and not self.is_random(var) for var in op.inputs[1:])
        ]
        return sorted(graph.ancestors(arrays, stop).intersection(graph.inputs))

    @cached_property
    def fed_back(self) -> list[Site]:
        """The observed sites whose values the step goes on to use."""
        return [site for site in self.observations if site.value in self._used_by_step]

    @cached_property
    def read_again(self) -> list[Site]:
        """The `fed_back` sites that reach the carry or a distribution, and not just a report."""
        sites = self.sites(Place.STEP, Kind.LATENT) + self.observations
        targets = [leaf.after for leaf in self.carry] + [var for s in sites for var in s.params]
        used = self.graph.ancestors(targets)
        return [site for site in self.fed_back if site.value in used]

    @cached_property
    def doubtable(self) -> list[Site]:
        """The sites `read_again` for which a clean value can stand in: the Gaussian ones."""
        return [site for site in self.read_again if site.gaussian]

    @cached_property
    def also_inputs(self) -> list[Site]:
        """The observed sites whose array of data the step also reads as an input."""
        types, read = self.graph.types, set(self.inputs_read_by_row)
        rows = [row.series for row in self.recording.loop.rows if row.current in self.used_as_input]
        read |= self.graph.ancestors(rows).intersection(self.graph.inputs)
        return [
            site
            for site in self.observations
            if any(
                types[var].ndim
                and types[var].shape[1:] == site.distribution.shape
                and self.graph.is_floating(var)
                for var in read & self.graph.ancestors([site.data])
            )
        ]

    @cached_property
    def step_draws(self) -> list[Site]:
        """The sites at which the step is random."""
        return self.sites(Place.STEP, Kind.LATENT) + (self.fed_back if self.gaps else [])

    @cached_property
    def free(self) -> list[Site]:
        """The latent sites outside the step that have no value in `params`."""
        return self.sites(Place.BEFORE, Kind.LATENT)

    @cached_property
    def coefficients(self) -> list[Site]:
        """The free sites that stay in the state: all but those that only feed the initial carry."""
        initial = self.graph.ancestors(leaf.initial for leaf in self.carry) - self._used_by_step
        return [site for site in self.free if site.value not in initial]

    @cached_property
    def dependence(self) -> dict[Var, Dependence]:
        """How each value depends on the draws and on the random leaves of the incoming carry."""
        drawn = {site.value for site in self.free + self.step_draws}
        return dependence_on(self.graph, drawn, self.carry)

    def is_random(self, var: Var | None) -> bool:
        """Whether a value depends on any draw."""
        return var is not None and bool(self.dependence[var].sources)

    def dependence_of(self, variables: Sequence[Var]) -> Dependence:
        """The joint dependence of several values."""
        return join(self.dependence[var] for var in variables)

    def varies(self, variables: Iterable[Var]) -> bool:
        """Whether any of some values may change from step to step."""
        moving = [self.recording.loop.time, *(leaf.before for leaf in self.carry)]
        return not self.graph.descendants(moving).isdisjoint(variables)

    def known_inputs(self, variables: Sequence[Var]) -> list[Var]:
        """The known floating-point values that enter directly into the computation of these."""
        known = {var for var, dependence in self.dependence.items() if not dependence.sources}
        stop = known.union(site.value for site in self.free + self.step_draws)
        # A solver's own buffers may start as NaN, so look behind them.
        inner = {var for op in self.graph.ops if op.is_in_solver for var in op.outputs}
        found = (self.graph.ancestors(variables, stop - inner) & known) - inner
        return sorted(filter(self.graph.is_floating, found))

    @cached_property
    def random_carry(self) -> list[Leaf]:
        """The leaves that belong to the state."""
        return [leaf for leaf in self.carry if self.is_random(leaf.before)]

    @cached_property
    def known_carry(self) -> list[Leaf]:
        """The leaves that follow from the data: counters, past observations."""
        return [leaf for leaf in self.carry if not self.is_random(leaf.before)]

    @cached_property
    def unreported(self) -> list[str]:
        """The sites outside the step that are drawn after it, or computed from the whole path."""
        late = [site.value for site in self.sites(Place.AFTER, Kind.LATENT)]
        reached = self.graph.descendants([*self.recording.loop.results, *late])
        sites = self.sites(Place.AFTER, Kind.LATENT, Kind.DETERMINISTIC)
        return [site.name for site in sites if site.value in reached] + [*self.recording.dropped]

    @cached_property
    def static_sites(self) -> list[Site]:
        """The sites with no time axis that a result can hold."""
        late = self.sites(Place.AFTER, Kind.DETERMINISTIC)
        early = self.sites(Place.BEFORE, Kind.LATENT, Kind.DETERMINISTIC)
        return early + [site for site in late if site.name not in self.unreported]

    def check(self) -> None:
        """Raise unless the program is a state-space model."""
        for site in self.recording.of_kind(Kind.OBSERVED):
            given = self.graph.producers[site.data].inputs
            if any(map(self.is_random, given)):
                raise ModelError(
                    f"What site {site.name!r} observes depends on {self.name_sources(given)}. "
                    "`obs=` and masks must be data: move the random part into the distribution, "
                    "or fix it with `params=`."
                )
        for leaf in self.random_carry:
            dtype = self.graph.types[leaf.before].dtype
            if jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype.kind == "c":
                raise ModelError(
                    f"The carry holds a random value of type {dtype}, and a state must be real. "
                    "Carry a complex number as its real and imaginary parts."
                )

    def name_sources(self, variables: Iterable[Var]) -> str:
        """The sites that some values are computed from, for a message."""
        sources = self.dependence_of(list(variables)).sources
        return quoted(s.name for s in self.recording.sites if s.value in sources) or "the state"


def dependence_on(graph: Graph, sources: set[Var], carry: Sequence[Leaf]) -> dict[Var, Dependence]:
    """Each value's dependence on some draws, and on the leaves of the carry that they reach."""
    while True:
        found = propagate(graph, sources)
        reached = {x.before for x in carry if found[x.initial].sources or found[x.after].sources}
        if reached <= sources:
            return found
        sources = sources | reached


def structure_of(graph: Graph, recording: Recording) -> Structure:
    """The structure in which no fed-back observation is missing."""
    key = (graph.fingerprint, jax.tree.structure(recording))
    return Structure(key, graph, recording, gaps=False)


@lru_cache(maxsize=256)
def interned(structure: Structure) -> Structure:
    """The first structure that was equal to this one, so that they share its cached analysis."""
    return structure
