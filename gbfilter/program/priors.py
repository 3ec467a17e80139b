"""Tell a program's parameters from its state, and give their priors as NumPyro distributions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.program.arguments import Arguments
from gbfilter.program.findings import parameters
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.reading import survey
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.program.structure import Structure


class Chosen(NamedTuple):
    """The static part of a program, at one choice of its parameters."""

    values: dict[str, Array]
    deterministic: dict[str, Array]


@dataclass(frozen=True)
class Priors:
    """The sites in `names`, and every `numpyro.param`, of a program that nothing else fixes."""

    model: StateSpaceModel
    names: frozenset[str]

    def walk(self, choose: Callable[[Site, Any, Array | None], Array]) -> Chosen:
        """Call `choose(site, prior, initial)` in order. Only a `param` has an initial value."""
        structure = self.model.structure
        graph, given = (
            structure.graph,
            dict(zip(structure.graph.inputs, self.model.inputs, strict=True)),
        )
        chosen = Chosen({}, {})
        fixed = {site.value for site in structure.free if site.name in self.names}
        for site in structure.recording.sites:
            if site.place is Place.STEP or site.name in structure.unreported:
                continue
            if site.kind is Kind.PARAM or site.name in self.names:
                prior = site.distribution.law(graph.evaluate(given, site.params)).as_numpyro()
                initial = (
                    graph.evaluate(given, [site.value])[0] if site.kind is Kind.PARAM else None
                )
                given[site.value] = chosen.values[site.name] = choose(site, prior, initial)
            elif (
                site.kind is Kind.DETERMINISTIC
                and structure.dependence[site.value].sources <= fixed
            ):
                (chosen.deterministic[site.name],) = graph.evaluate(given, [site.value])
        return chosen


def find_priors(
    program: Callable[..., Any], arguments: Arguments, params: Mapping[str, Any], filtered: bool
) -> Priors:
    """The fewest sites to fix so that the rest can join the state.

    With no latent noise in the step that is all of them, unless the model must be `filtered`.
    """
    whole = survey(program, arguments, params).structure
    sites = {site.name: site for site in whole.free if not site.distribution.discrete}
    plain = not (whole.step_draws or filtered)
    names: set[str] = set()
    # Gaussian sites come second: `scale * z` is affine in `z` once `scale` is fixed.
    new = {name for name, site in sites.items() if plain or not site.gaussian}
    while True:
        names |= new
        behind = whole.graph.ancestors(sites[name].value for name in names)
        names |= {name for name, site in sites.items() if site.value in behind}
        rest = _fixing(program, arguments, params, [sites[name] for name in sorted(names)])
        if not (new := _unfit(rest) & sites.keys()):
            fixed = frozenset(names)
            return Priors(survey(program, arguments, params, fixed), fixed)


def _fixing(
    program: Callable[..., Any], arguments: Arguments, params: Mapping[str, Any], sites: list[Site]
) -> Structure:
    dtype = jnp.result_type(float)
    blanks = {site.name: jax.ShapeDtypeStruct(site.distribution.shape, dtype) for site in sites}
    return jax.eval_shape(
        lambda fixed: survey(program, arguments, {**params, **fixed}), blanks
    ).structure


def _unfit(structure: Structure) -> set[str]:
    """The Gaussian static sites that would cost the filter its exactness."""
    bent = set(structure.dependence_of([leaf.initial for leaf in structure.carry]).nonlinear)
    for site in structure.free:
        affine = site.params[:1] if site.gaussian else ()
        bent |= structure.dependence_of(affine).nonlinear
        bent |= structure.dependence_of(site.params[len(affine) :]).sources
    for site in structure.recording.sites:
        if site.kind is Kind.OBSERVED:
            bent |= structure.dependence[site.data].sources
    return {*parameters(structure), *(s.name for s in structure.free if s.value in bent)}
