"""What one run of a NumPyro program leaves behind.

While the program is being traced these records hold tracers. They are the traced function's
result, so afterwards the same fields hold the numbers of those values in the graph.
"""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

from jax.tree_util import register_dataclass

from gbfilter.program.families import Family, GaussianFamily, MixtureFamily


class Kind(Enum):
    """What a site is."""

    LATENT = "latent"
    OBSERVED = "observed"
    DETERMINISTIC = "deterministic"
    PARAM = "param"


class Place(Enum):
    """Where a site stands in relation to the scan."""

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


@register_dataclass
@dataclass(frozen=True)
class Recording:
    """The whole program, with its step run once."""

    sites: tuple[Site, ...]
    carry: tuple[Leaf, ...]
    rows: tuple[Row, ...]
    time: Any
    results: tuple[Any, ...]
    """What the scan returned to the program."""
    length: int = field(metadata={"static": True})
    incomplete: bool = field(metadata={"static": True})
    """Whether the program itself makes gaps: by a mask, or a scan that outlasts its data."""
