"""Refuse a fit under a learning rate whose posterior has no bound."""

from gbfilter.divergences import KL
from gbfilter.errors import quoted
from gbfilter.program.analysis.structure import dependence_on
from gbfilter.program.priors import Priors
from gbfilter.program.sites import Kind, Place
from gbfilter.solvers.fit_scores import refusal


def check_bounded(priors: Priors, divergence: KL) -> None:
    """Raise if a rate above 1 may reward an observation's noise for shrinking to nothing.

    A state that is drawn afresh can meet each observation. The evidence then grows as
    `noise ** (1 - rate)` at every step, whatever the data.
    """
    if divergence.learning_rate < 1:
        return
    structure = priors.model.structure
    parameters = {
        site.value: site.name
        for site in structure.recording.sites
        if site.kind is Kind.PARAM or site.name in priors.names
    }
    states = {site.value: site.name for site in structure.sites(Place.STEP, Kind.LATENT)}
    unknowns = parameters | states
    on_states, on_parameters = (
        dependence_on(structure.graph, {*sources}, structure.carry)
        for sources in (states, parameters)
    )
    for site in structure.observations:
        located = site.gaussian or site.heavy_tailed
        centre, spread = (site.params[:1], site.params[1:]) if located else (site.params,) * 2
        if site.distribution.discrete or not any(on_states[var].sources for var in centre):
            continue
        tables = (on_parameters, on_states) if located else (on_parameters,)
        if sources := {source for x in tables for var in spread for source in x[var].sources}:
            names = quoted(name for var, name in unknowns.items() if var in sources) or "the carry"
            raise refusal(
                divergence,
                "above a rate of 1, the tempered posterior can grow without bound as the spread of "
                f"{site.name!r} shrinks, and that may depend on {names}. Use a rate of at most 1, "
                "or a spread that is known, as by `params=`.",
            )
