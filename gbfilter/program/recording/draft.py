"""The sites and loops that have been recorded so far, while the program is still running."""

from dataclasses import dataclass, field
from typing import Any

from jax import Array

from gbfilter.compat.jax_state import trace_state
from gbfilter.errors import ModelError
from gbfilter.program.recording.scans import SCAN_TEMPLATE
from gbfilter.program.sites import Kind, Loop, Place, Recording, Site
from gbfilter.program.source_lines import note_site


@dataclass
class Draft:
    """A `Recording` in the making. `anchor` is any tracer of the trace that it belongs to."""

    anchor: Array
    sites: dict[str, Site] = field(default_factory=dict)
    loops: list[Loop] = field(default_factory=list)
    place: Place = Place.BEFORE
    """Where the program is now: before a loop, in its step or after it."""
    masked: set[str] = field(default_factory=set)
    """The names of the sites that have a mask."""
    incomplete: bool = False
    """Whether a mask, or data shorter than the scan, may leave observations missing."""
    _trace_state: Any = field(default_factory=trace_state, init=False)

    def add(self, site: Site) -> None:
        """Add a site, unless its name is taken."""
        if site.name in self.sites:
            raise ModelError(
                f"Two sites are named {site.name!r}. Give each its own name; or, if they are steps "
                f"in time, write one and scan it:\n\n{SCAN_TEMPLATE}"
            )
        self.sites[site.name] = site
        note_site(site.name)

    def check_not_transformed(self, what: str) -> None:
        """Raise if the program is now inside a JAX transformation of its own."""
        if trace_state() != self._trace_state:
            raise ModelError(
                f"{what} is inside a JAX transformation (`jax.lax.scan`, `cond`, `jit` or `vmap`), "
                "where NumPyro cannot follow it. Use `scan` and `cond` from "
                "`numpyro.contrib.control_flow`, and batch with "
                f"`numpyro.plate`:\n\n{SCAN_TEMPLATE}"
            )

    def finish(self) -> Recording:
        """The recording, once the program has returned."""
        sites = tuple(self.sites.values())
        masked_draws = tuple(
            s.name for s in sites if s.kind is not Kind.OBSERVED and s.name in self.masked
        )
        return Recording(sites, tuple(self.loops), self.incomplete, masked_draws=masked_draws)
