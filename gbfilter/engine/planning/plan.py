"""What was found in a program and what will solve it, in words."""

import textwrap
from dataclasses import dataclass, field

import jax
import numpy as np

from gbfilter.divergences import Divergence
from gbfilter.errors import quoted
from gbfilter.noise.base import NoiseRule
from gbfilter.program.analysis.circular import has_cut
from gbfilter.program.analysis.findings import parameters
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.solvers.base import Scoring, Solver
from gbfilter.solvers.feedback import feedback_notes

_LISTED = 8


@dataclass(frozen=True)
class Plan:
    """What `Filter.explain` returns: how a filter will treat one call. Print it for the reasons.

    Attributes:
        solver: The solver that will run.
        divergence: How observations are scored.
        noise: The rule that learns the observation noise, or `None`.
        exact: Whether the result is the posterior under `divergence` itself, up to rounding.

    Examples:
        >>> import jax, gbfilter as gb
        >>> plan = gb.Filter(gb.models.local_level).explain([5.1, 4.8])  # doctest: +ELLIPSIS
        Found...
        >>> plan.solver, plan.exact
        (Kalman(), True)
    """

    solver: Solver
    divergence: Divergence
    noise: NoiseRule | None
    exact: bool
    _lines: tuple[tuple[str, str], ...] = field(repr=False)

    def __str__(self) -> str:
        return "\n".join(
            textwrap.fill(text, 96, initial_indent=f"{label + ':':<10}", subsequent_indent=" " * 10)
            for label, text in self._lines
        )

    def __repr__(self) -> str:
        return (
            f"<Plan: {self.solver}, {self.divergence}, {'exact' if self.exact else 'approximate'}>"
        )


def describe(model: StateSpaceModel, solver: Solver, scoring: Scoring, why: str) -> Plan:
    """Write the plan for a choice that has been made."""
    structure, layout, (divergence, noise, _) = model.structure, model.layout, scoring
    exact = solver.is_exact(scoring)
    accuracy = (
        solver.accuracy
        if exact or not solver.exact
        else "not exact: it fits a Gaussian at each step"
    )
    size = _count(layout.size(layout.carried), "random number")
    found = f"{_count(model.length, 'step')}, carrying {size}"
    for label, sites in (
        ("latent", structure.sites(Place.STEP, Kind.LATENT)),
        ("observed", structure.observations),
        ("static", structure.free),
    ):
        found += f"; {label} {', '.join(map(_site, sites))}" if sites else ""
    target = "ordinary Bayes" if divergence.ordinary else f"{divergence}, a generalized posterior"
    lines = [
        ("Found", found + "."),
        ("Solver", f"{solver}, {accuracy}."),
        ("Why", why + "."),
        ("Target", target + "."),
    ]
    if noise is not None:
        lines.append(("Noise", f"{noise} infers the observation's error along with the state."))
    lines += [("Note", note) for note in _notes(model, solver, scoring)]
    return Plan(solver, divergence, noise, exact, tuple(lines))


def _notes(model: StateSpaceModel, solver: Solver, scoring: Scoring) -> list[str]:
    structure, layout, notes = model.structure, model.layout, solver.notes(model, scoring)
    curved = [
        site.name
        for part in (layout, model.origin().layout)
        for site in part.sites
        if part.on_state[site.value].nonlinear and not site.link
    ]
    if curved and solver.exact and solver.gaussian:
        notes.append(
            f"the moments of {quoted(curved)}, nonlinear in the state, come from quadrature."
        )
    if joined := quoted(name.removesuffix(", unconstrained") for name in parameters(structure)):
        notes.append(f"{joined} has no value, so it joins the state and is learned with it.")
    if linked := quoted(site.name for site in structure.recording.sites if site.link):
        notes.append(f"{linked} is solved where it is Gaussian, and reported on its own scale.")
    notes += _angle_notes(model) + feedback_notes(structure, scoring)
    if structure.gaps:
        names = quoted(site.name for site in structure.fed_back)
        notes.append(f"{names} is fed back, so it is latent wherever it is missing.")
    if structure.unreported:
        names = quoted(structure.unreported)
        notes.append(
            f"not reported, because they use the whole path or are drawn after it: {names}."
        )
    return notes


def _angle_notes(model: StateSpaceModel) -> list[str]:
    """Which entries of the observations are compared with their means on the circle."""
    notes = []
    for site in model.structure.observations:
        if not any(has_cut(model.structure, site.params[i]) for i in site.distribution.locations):
            continue
        found = model.first_stage().periods(site)
        if found is None or isinstance(found, jax.core.Tracer):
            continue
        periods = np.asarray(found)
        for period in np.unique(periods[periods > 0]):
            entries = np.flatnonzero(periods == period).tolist()
            listed = ", ".join(map(str, entries[:_LISTED])) + ", ..." * (len(entries) > _LISTED)
            part = "" if len(entries) == len(periods) else f" at flat index {listed}"
            notes.append(
                f"{site.name!r}{part} is treated as an angle with period {period:.4g}, so its "
                "residual is wrapped to within half a turn."
            )
    return notes


def _site(site: Site) -> str:
    family = site.distribution
    return f"{site.name}{list(family.shape) if family.shape else ''} ~ {family.name}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
