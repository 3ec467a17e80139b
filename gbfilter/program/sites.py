"""What one run of a NumPyro program leaves behind.

While the program is being traced these records hold tracers. They are the traced function's
result, so afterwards the same fields hold the numbers of those values in the graph.
"""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

from jax.tree_util import register_dataclass

from gbfilter.numerics.links import Link
from gbfilter.program.densities.families import Family, FlatFamily, GaussianFamily, MixtureFamily


class Kind(Enum):
    """What a site is."""

    LATENT = "latent"
    OBSERVED = "observed"
    DETERMINISTIC = "deterministic"
    PARAM = "param"


class Place(Enum):
    """Where a site stands in relation to the first scan, or that it is inside one."""

    BEFORE = "before"
    STEP = "step"
    AFTER = "after"


@register_dataclass
@dataclass(frozen=True)
class Site:
    """A sample or deterministic site; or a `numpyro.param`, with a flat prior on its constraint."""

    name: str = field(metadata={"static": True})
    kind: Kind = field(metadata={"static": True})
    place: Place = field(metadata={"static": True})
    value: Any
    """What the program got back from the site."""
    family: Family | None = field(default=None, metadata={"static": True})
    params: tuple[Any, ...] = ()
    data: Any = None
    """The observation, with NaN where it is missing."""
    plates: tuple[tuple[str, int], ...] = field(default=(), metadata={"static": True})
    """The name and the axis of each plate around an observation."""
    substituted: bool = field(default=False, metadata={"static": True})
    """Whether it is an observation only because `substitute` or `replay` gave it a value."""
    integrate_out: bool = field(default=False, metadata={"static": True})
    """Whether the program asks, through `infer`, that a fit not fix this start at its estimate."""
    unit_roots: tuple[float, ...] | None = field(default=None, metadata={"static": True})
    """For a regression's coefficients, the frequencies that the rest of the model fits freely."""
    lag_terms: int = field(default=0, metadata={"static": True})
    """How many autoregressive or moving-average terms it gives each series."""
    is_auxiliary: bool = field(default=False, metadata={"static": True})
    """Whether it only serves to make other sites, and so is reported only if `keep` names it."""
    link: Link | None = field(default=None, metadata={"static": True})
    """If set, the user's values are this function of Gaussian ones. Those are an observed site's
    own, and a deterministic site's one parameter."""

    @property
    def distribution(self) -> Family:
        """The family of a sample site."""
        assert self.family is not None
        return self.family

    @property
    def gaussian(self) -> bool:
        """Whether this is a sample site with a Gaussian distribution."""
        return isinstance(self.family, GaussianFamily)

    @property
    def flat(self) -> bool:
        """Whether its prior is flat on all real values."""
        return isinstance(self.family, FlatFamily)

    @property
    def is_factor(self) -> bool:
        """Whether this is a `numpyro.factor`."""
        return self.family is not None and self.family.is_factor

    @property
    def mixture(self) -> bool:
        """Whether this is a sample site with a finite mixture of continuous distributions."""
        family = self.family
        return family is not None and family.name.startswith("Mixture") and not family.discrete

    @property
    def heavy_tailed(self) -> bool:
        """Whether this is an observation whose distribution is a Gaussian with a random scale."""
        return isinstance(self.family, MixtureFamily)


class Leaf(NamedTuple):
    """One leaf of the scan's carry."""

    initial: Any
    before: Any
    after: Any


class Row(NamedTuple):
    """An array that the scan runs over, and its slice at the current step."""

    series: Any
    current: Any


class Window(NamedTuple):
    """The steps at which a site exists, and where the program has their axis, if it has one."""

    start: int
    stop: int
    axis: int | None = 0


class ReadingsWindow(Window):
    """The window of a site whose `axis` runs over observations, any number of them to a step."""

    readings: Any
    """The observation in each slot of each step, or -1 for an empty slot."""


class Regrouped(NamedTuple):
    """A site whose observations along `axis` became a table of steps by slots."""

    axis: int
    table: int
    """The position, among the model's inputs, of the table that says which observation is where."""
    sources: tuple[int, ...]
    """The positions of the inputs that the table was worked out from."""


@register_dataclass
@dataclass(frozen=True)
class Loop:
    """One scan, with its step run once."""

    carry: tuple[Leaf, ...]
    rows: tuple[Row, ...]
    time: Any
    length: int = field(metadata={"static": True})
    last: tuple[Any, ...] = ()
    """The final carry, as the program got it."""
    outputs: tuple[Row, ...] = ()
    sites: tuple[str, ...] = field(default=(), metadata={"static": True})
    path_axis: int | None = field(default=None, metadata={"static": True})
    """If the loop stands for one site that is a whole path, that site's time axis."""

    @property
    def results(self) -> tuple[Any, ...]:
        """All that the scan returned to the program."""
        return (*self.last, *(row.series for row in self.outputs))


@register_dataclass
@dataclass(frozen=True)
class Recording:
    """The whole program. Solvers get it with exactly one loop."""

    sites: tuple[Site, ...]
    loops: tuple[Loop, ...]
    incomplete: bool = field(metadata={"static": True})
    """Whether the program itself makes gaps: by a mask, or a scan that outlasts its data."""
    windows: tuple[tuple[str, Window], ...] = field(default=(), metadata={"static": True})
    """The steps of each site that skips some, or that has time on another axis than its first."""
    dropped: tuple[str, ...] = field(default=(), metadata={"static": True})
    """The program's sites that have no place in its step."""
    masked_draws: tuple[str, ...] = field(default=(), metadata={"static": True})
    """The latent sites under a mask, which are drawn all the same."""
    numbered: tuple[tuple[str, tuple[str, ...]], ...] = field(default=(), metadata={"static": True})
    """For each site that stands for those of a Python loop, their names, one for each step."""
    regrouped: tuple[tuple[str, Regrouped], ...] = field(default=(), metadata={"static": True})
    """The sites whose rows are observations, and not steps."""

    def of_kind(self, *kinds: Kind) -> list[Site]:
        """The sites of these kinds, in program order."""
        return [site for site in self.sites if site.kind in kinds]

    @property
    def loop_results(self) -> list[Any]:
        """All that the scans returned to the program."""
        return [var for loop in self.loops for var in loop.results]

    @property
    def loop(self) -> Loop:
        """The only loop."""
        (loop,) = self.loops
        return loop
