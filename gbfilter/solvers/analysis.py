"""What every solver with a Gaussian analysis does with an innovation."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.divergences.base import ConjugateDivergence, Divergence
from gbfilter.numerics.innovation import Adjustment, Analysis, Innovation
from gbfilter.program.findings import Departure, findings
from gbfilter.program.model import StateSpaceModel
from gbfilter.solvers.base import Diagnostics, weight_diagnostics

# A filter has lost track when, over this many observed steps, most entries are surprising.
_WINDOW, _SHORTEST_WINDOW = 50, 20
_SURPRISING_SDS = 2.0


class Assessment(NamedTuple):
    """How far an observation is to be trusted, and some targets given that."""

    adjustment: Adjustment
    analysis: Analysis
    diagnostics: Diagnostics


def assess(
    divergence: Divergence,
    innovation: Innovation,
    targets: Array | None = None,
    local: bool = False,
) -> Assessment:
    """Score an innovation. A `local` solver weighs entry by entry unless told otherwise."""
    assert isinstance(divergence, ConjugateDivergence)
    adjustment = divergence.weigh(innovation, local)
    if divergence.ordinary:
        analysis = score = innovation.analyse(targets)
    else:
        analysis, score = innovation.adjusted(adjustment).analyse(targets), innovation.analyse()
    surprising = innovation.residual**2 > _SURPRISING_SDS**2 * innovation.variances()
    count = jnp.sum(innovation.observed)
    diagnostics = {
        "log_predictive": score.log_density,
        "num_observed": count,
        "num_surprising": jnp.sum(surprising),
    }
    diagnostics |= weight_diagnostics(adjustment.weight, innovation.observed)
    return Assessment(adjustment, analysis, diagnostics)


def analysis_objection(model: StateSpaceModel, divergence: Divergence) -> str | None:
    """Why a Gaussian analysis cannot assimilate a model's observations, if it cannot."""
    for finding in findings(model.structure):
        if finding.observed and finding.departure is Departure.DISTRIBUTION:
            return finding.text
    structure, observations = model.structure, model.structure.observations
    seen = structure.dependence_of([site.params[0] for site in observations]).sources
    for site in observations:
        if unseen := structure.dependence_of(site.params[1:]).sources - seen:
            return (
                f"{site.name!r} depends on {structure.name_sources(unseen)} only through its "
                "spread, from which a linear update learns nothing"
            )
    if not isinstance(divergence, ConjugateDivergence):
        return f"{divergence} has no closed form"
    return None


def lost_track(diagnostics: Mapping[str, np.ndarray], remedy: str) -> list[str]:
    """A warning if the data stays far from its forecasts. A calibrated filter misses 5%."""
    steps = np.flatnonzero(diagnostics["num_observed"])
    window = min(_WINDOW, len(steps))
    if window < _SHORTEST_WINDOW:
        return []
    totals = np.cumsum(
        np.r_[0, diagnostics["num_surprising"][steps] / diagnostics["num_observed"][steps]]
    )
    shares = (totals[window:] - totals[:-window]) / window
    if not (lost := np.flatnonzero(shares > 0.5)).size:
        return []
    return [
        f"The filter seems to have lost track between steps {steps[lost[0]]} and "
        f"{steps[lost[0] + window - 1]}: most observations there are over {_SURPRISING_SDS:g} "
        f"standard deviations from their forecasts. Try {remedy}, and check the noise levels."
    ]
