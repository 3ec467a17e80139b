"""The evidence for parameters under a learning rate.

It is the integral over the states of `p(states) · p(data | states) ** rate`. The likelihood is that
of every observed site and every factor. The filter raises those that see the state to the rate, so
the rest are raised too: otherwise the answer would depend on which sites are integrated out.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import KL
from gbfilter.engine.loop import outputs, passes, plates
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.pointwise import scale_factor
from gbfilter.engine.loop.time_loop import forward
from gbfilter.errors import ModelError, quoted
from gbfilter.program.analysis.structure import Structure, dependence_on
from gbfilter.program.priors import Priors
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import TEMPERED_EVIDENCE, Info


@jax.jit
def log_evidence(job: Job) -> Array:
    """The log of that integral. A particle filter's estimate of the integral is unbiased."""
    assert isinstance(job.divergence, KL)
    rate, structure = job.divergence.learning_rate, job.model.structure
    refusal = f"Parameters cannot be fitted under {job.divergence} here"
    for factor, name in _prior_factors(structure).items():
        if factor in structure.observed_names:
            raise ModelError(
                f"{refusal}: the latent site {name!r} is under `handlers.scale`, and the filter "
                "would temper part of its prior. Remove the handler, or the learning rate."
            )

    def record(time: Array, info: Info, stage: Stage, known: object) -> Array:
        if (evidence := info.diagnostics.get(TEMPERED_EVIDENCE)) is None:
            raise ModelError(
                f"{refusal}: {type(job.solver).__name__} does not compute the tempered evidence. "
                "Leave `solver` out."
            )
        return evidence + _tempered(stage, stage.layout.structure.offsets, rate)

    def of_series(job: Job) -> Array:
        if not job.solver.uses_whole_path:
            return jnp.sum(forward(outputs.guarded(job), record).records)
        if job.model.structure.offsets:
            raise ModelError(f"{refusal}: {job.solver} takes no factor that ignores the state.")
        return passes.whole_path_evidence(outputs.guarded(job))

    return plates.summed(of_series, job) + _tempered(job.model.origin(), structure.constants, rate)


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
            raise ModelError(
                f"Parameters cannot be fitted under {divergence} here: above a rate of 1, the "
                f"tempered posterior can grow without bound as the spread of {site.name!r} "
                f"shrinks, and that may depend on {names}. Use a rate of at most 1, or a spread "
                "that is known, as by `params=`."
            )


def _tempered(stage: Stage, sites: Sequence[Site], rate: float) -> Array:
    """The tempered log density of sites that do not see the state."""
    of_prior = _prior_factors(stage.layout.structure)
    terms = (
        (1 if site.name in of_prior or site.substituted else rate)
        * jnp.sum(stage.pointwise_log_prob(site))
        for site in sites
    )
    return sum(terms, jnp.zeros(()))


def _prior_factors(structure: Structure) -> dict[str, str]:
    """The factors that `handlers.scale` adds to latent sites, with those sites' names."""
    return {
        factor.name: site.name
        for site in structure.recording.sites
        if site.kind is not Kind.OBSERVED and (factor := scale_factor(structure, site))
    }
