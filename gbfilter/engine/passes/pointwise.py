"""The log density of each observation under one draw, which cross-validation needs."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from gbfilter.engine.loop.job import Job
from gbfilter.noise.scale_mixture import ScaleMixture
from gbfilter.program.analysis.findings import scale_factor
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Site
from gbfilter.program.stage import Stage

# A site that `keep` leaves out is scored only if all its draws take no more numbers than this.
_AFFORDABLE = 50_000_000


def scored_sites(job: Job, num_draws: int) -> frozenset[str]:
    """The step's observed sites whose density is the program's own, and is to be recorded."""
    model = job.model
    if _replaces_density(job):
        return frozenset()
    return frozenset(
        site.name
        for site in _scorable(model.structure, model.structure.observations)
        if model.keep is None
        or site.name in model.keep
        or num_draws * model.length * math.prod(site.distribution.shape) <= _AFFORDABLE
    )


def log_likelihoods(
    stage: Stage, sites: Sequence[Site], state: Array | None = None
) -> dict[str, Array]:
    """Each site's terms of the log joint density, in its batch shape, with NaN at a gap."""
    found = {}
    for site in sites:
        density = stage.pointwise_log_prob(site, state)
        if factor := scale_factor(stage.layout.structure, site):
            rest = stage.pointwise_log_prob(factor, state)  # one for all that `to_event` joins
            density = rest + jnp.sum(density, tuple(range(rest.ndim, density.ndim)))
        if site.link:
            slopes = site.link.log_slope(stage.data_of(site))
            density -= jnp.nansum(slopes, tuple(range(density.ndim, slopes.ndim)))
        gaps = jnp.isnan(stage.data_of(site))
        gaps = jnp.all(gaps, tuple(range(density.ndim, gaps.ndim)))
        found[site.name] = jnp.where(gaps, jnp.nan, density)
    return found


def outside_the_step(model: StateSpaceModel) -> dict[str, Array]:
    """The `log_likelihoods` of the observed sites that only parameters reach, outside the loop."""
    return log_likelihoods(model.origin(), _scorable(model.structure, model.structure.constants))


def _replaces_density(job: Job) -> bool:
    """Whether a noise rule does more than solve for the heavy tails that the program states."""
    if isinstance(job.noise, ScaleMixture) and job.noise.scale_df is None:
        return not any(site.heavy_tailed for site in job.model.structure.observations)
    return job.noise is not None


def _scorable(structure: Structure, sites: Sequence[Site]) -> list[Site]:
    """The sites that hold data, and whose whole density is found in one place."""
    return [
        site
        for site in sites
        if not site.is_factor and (scale_factor(structure, site) or site).place is site.place
    ]
