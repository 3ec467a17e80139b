"""What a program's structure means for solvers, site by site and in words."""

from collections.abc import Iterator
from enum import Enum
from typing import NamedTuple

from gbfilter.graph.dependence import Dependence
from gbfilter.program.analysis.signals import outside_the_signal
from gbfilter.program.analysis.state_vector import Layout
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.recording.scaled_sites import scale_factor_name
from gbfilter.program.sites import Kind, Place, Site


class Departure(Enum):
    """A way of not being linear and Gaussian."""

    DISTRIBUTION = "distribution"
    HEAVY_TAILS = "heavy tails"
    SPREAD = "spread"
    NONLINEAR = "nonlinear"


class Finding(NamedTuple):
    """One place where a program is not linear and Gaussian."""

    departure: Departure
    observed: bool
    """Whether it concerns an observation, and not the transition."""
    text: str
    smooth: bool = False

    @property
    def unlike_gaussian_observation(self) -> bool:
        """Whether it makes an observation other than Gaussian with a known spread."""
        return self.observed and self.departure is not Departure.NONLINEAR


def findings(structure: Structure) -> list[Finding]:
    """Every departure from a linear-Gaussian model. An empty list proves that it is one.

    A flat static site counts as Gaussian. Dispatch keeps it from solvers that would draw it.
    """
    sites = structure.free + structure.sites(Place.STEP, Kind.LATENT) + structure.observations
    found = [finding for site in sites for finding in _of_site(structure, site)]
    for leaf in structure.random_carry:
        for var, fallback in ((leaf.initial, "the initial carry"), (leaf.after, "the carry")):
            if (dependence := structure.dependence[var]).nonlinear:
                names = [repr(s.name) for s in structure.recording.sites if s.value == var]
                text = _nonlinear(names[0] if names else fallback, dependence)
                found.append(Finding(Departure.NONLINEAR, False, text, not dependence.rough))
    return list(dict.fromkeys(found))


def _of_site(structure: Structure, site: Site) -> Iterator[Finding]:
    observed = site.kind is Kind.OBSERVED
    if site.flat and site.place is Place.BEFORE:
        return
    if site.heavy_tailed and site not in structure.step_draws:
        yield Finding(
            Departure.HEAVY_TAILS, True, f"{site.name!r} is {site.distribution.name}", True
        )
    elif not site.gaussian:
        family = site.distribution.name
        text = f"{site.name!r} is {'a factor' if site.is_factor else family}, not Gaussian"
        yield Finding(Departure.DISTRIBUTION, observed, text)
        return
    if (spread := structure.dependence_of(site.params[1:])).sources:
        text = f"the spread of {site.name!r} depends on {structure.name_sources(site.params[1:])}"
        yield Finding(Departure.SPREAD, observed, text, not spread.rough)
    if (mean := structure.dependence[site.params[0]]).nonlinear:
        text = _nonlinear(f"the mean of {site.name!r}", mean)
        yield Finding(Departure.NONLINEAR, observed, text, not mean.rough)


def _nonlinear(subject: str, dependence: Dependence) -> str:
    culprits = sorted(dependence.rough or dependence.through)[:3]
    return f"{subject} is nonlinear in the state (through {', '.join(culprits)})"


def spread_only(structure: Structure) -> str | None:
    """A description of a site whose spread alone depends on part of the state, if there is one."""
    parents = {leaf.before: [leaf.after] for leaf in structure.random_carry}
    parents |= {site.value: [site.params[0]] for site in structure.step_draws if site.gaussian}
    parents |= {site.value: list(site.params) for site in structure.step_draws if not site.gaussian}
    seen: frozenset[int] = frozenset()
    means = [site.params[0] for site in structure.observations]
    while new := structure.dependence_of(means).sources - seen:
        seen, means = seen | new, [var for source in new for var in parents.get(source, [])]
    for site in structure.observations + [
        s for s in structure.step_draws if s.gaussian and s.value in seen
    ]:
        unseen = structure.dependence_of(site.params[1:]).sources - seen
        if site.kind is Kind.LATENT:  # a scale drawn afresh at each step holds nothing to learn
            unseen &= structure.dependence_of(
                [leaf.after for leaf in structure.random_carry]
            ).sources | {leaf.before for leaf in structure.random_carry}
        if unseen:
            return (
                f"{site.name!r} depends on {structure.name_sources(unseen)} only through its spread"
            )
    return None


def scale_factor(structure: Structure, site: Site) -> Site | None:
    """The factor that completes a site under `handlers.scale`, if it is under one."""
    name = scale_factor_name(site.name)
    return next((other for other in structure.recording.sites if other.name == name), None)


def has_gaussian_observations(structure: Structure) -> bool:
    """Whether every observation is Gaussian, with a spread that does not depend on the state."""
    return not any(finding.unlike_gaussian_observation for finding in findings(structure))


def has_additive_noise(layout: Layout) -> bool:
    """Whether a Gaussian transition is `f(carried) + G · noise`, with `G` known."""
    structure = layout.structure
    if any(structure.dependence_of(site.params[1:]).sources for site in layout.draws):
        return False
    means = [var for site in layout.draws for var in site.params[:1]]  # a constant law has none
    bent = structure.dependence_of([*means, *layout.carried]).nonlinear
    return bent.isdisjoint(site.value for site in layout.draws)


def parameters(
    structure: Structure, linearised: bool = False, in_signal: bool = False
) -> list[str]:
    """The free static sites that are parameters: not Gaussian, or not entering affinely.

    If the step is `linearised`, any effect on a mean counts as affine. With `in_signal`, so
    does any effect on an observation through a sum with the moving state.
    """
    bent: set[int] = set()
    shaping = outside_the_signal(structure) if in_signal else set()
    for site in structure.coefficients + structure.sites(Place.STEP, Kind.LATENT, Kind.OBSERVED):
        if in_signal and site in structure.observations:
            continue
        affine = site.params[:1] if site.gaussian or site.heavy_tailed else ()
        bent |= structure.dependence_of(affine).nonlinear
        shaping |= structure.dependence_of(site.params[len(affine) :]).sources
    bent |= structure.dependence_of([leaf.after for leaf in structure.random_carry]).nonlinear
    unfit = shaping if linearised else shaping | bent
    return [
        s.name for s in structure.coefficients if not (s.gaussian or s.flat) or s.value in unfit
    ]
