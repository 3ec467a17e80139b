"""The Gaussian update that solvers share: apply the noise rule and divergence, then condition."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.divergences.kl import is_tempered, log_tempered_evidence
from gbfilter.errors import quoted
from gbfilter.noise.base import Context
from gbfilter.numerics.innovation import Adjustment, Analysis, Innovation, Noise, noise_variances
from gbfilter.numerics.roots import variances
from gbfilter.program.analysis.findings import Departure, findings, spread_only
from gbfilter.program.model import StateSpaceModel
from gbfilter.solvers.base import Scoring, weight_diagnostics
from gbfilter.solvers.fit_scores import TEMPERED_EVIDENCE
from gbfilter.solvers.time_loop import Diagnostics

# A filter has lost track when, over this many observed steps, most entries are surprising.
_WINDOW, _SHORTEST_WINDOW = 50, 20
_SURPRISING_SDS = 2.0


class Assessment(NamedTuple):
    """An observation's weight, and the Gaussian update that follows from it."""

    adjustment: Adjustment
    analysis: Analysis
    diagnostics: Diagnostics
    variance: Array
    """The variance of each entry's own error, as expected before the observation."""
    memory: Any


def assess(
    scoring: Scoring,
    context: Context,
    innovation: Innovation,
    noise: Noise,
    targets: Array | None = None,
) -> Assessment:
    """Apply the noise rule, then the divergence, and update `targets`. `noise` is the model's."""
    divergence, rule, memory = scoring
    assert isinstance(divergence, ConjugateDivergence)
    diagnostics: Diagnostics = {}
    if rule is None:
        adjustment = divergence.weigh(innovation, context.local)
        variance, large = noise_variances(noise), None
        effective = innovation if divergence.ordinary else innovation.adjusted(adjustment)
        analysis = effective.analyse(targets)
        if context.local:  # a few members' joint covariance would make all data look impossible
            score = jnp.sum(jax.vmap(Innovation.analyse)(innovation.entrywise()).log_density)
        else:  # DSM explains it too, and XLA does that once
            score = (analysis if divergence.ordinary else innovation.explain()).log_density
        if is_tempered(divergence):
            evidence = partial(log_tempered_evidence, power=divergence.learning_rate)
            diagnostics[TEMPERED_EVIDENCE] = (
                jnp.sum(jax.vmap(evidence)(innovation.entrywise()))
                if context.local
                else evidence(innovation)
            )
    else:
        context = context._replace(robust=not divergence.ordinary)
        adjustment, memory, score, diagnostics, variance, large = rule.infer(
            context, innovation, memory
        )
        adjustment = adjustment._replace(weight=jnp.asarray(adjustment.weight))
        if context.robust:
            adjustment = _then(divergence, innovation, adjustment, context.local)
        analysis = innovation.adjusted(adjustment).analyse(targets)
    usual = variances(innovation.spread) + (variance if large is None else large)
    diagnostics["log_predictive"] = score
    diagnostics |= surprise_diagnostics(innovation.residual, usual, innovation.observed)
    diagnostics |= weight_diagnostics(adjustment.weight, innovation.observed)
    return Assessment(adjustment, analysis, diagnostics, variance, memory)


def surprise_diagnostics(residual: Array, variance: Array, observed: Array) -> Diagnostics:
    """The counts from which `lost_track` judges a run."""
    surprising = observed & (residual**2 > _SURPRISING_SDS**2 * variance)
    return {
        "num_observed": jnp.sum(observed, dtype=jnp.int32),
        "num_surprising": jnp.sum(surprising, dtype=jnp.int32),
    }


def _then(
    divergence: ConjugateDivergence, innovation: Innovation, learned: Adjustment, local: bool
) -> Adjustment:
    """Weigh an observation against the noise that a rule has learned."""
    innovation = innovation.adjusted(learned)
    adjustment = divergence.weigh(innovation, local)
    return adjustment._replace(noise=innovation.adjusted(adjustment).noise)


def analysis_objection(model: StateSpaceModel, scoring: Scoring) -> str | None:
    """Why a Gaussian analysis cannot assimilate a model's observations, if it cannot."""
    for finding in findings(model.structure):
        if finding.observed and finding.departure is Departure.DISTRIBUTION:
            return finding.text
        if finding.departure is Departure.HEAVY_TAILS and scoring.noise is None:
            return f"{finding.text}, not Gaussian"
    if reason := spread_only(model.structure):
        return f"{reason}, from which a linear update learns nothing"
    if not isinstance(scoring.divergence, ConjugateDivergence):
        return f"{scoring.divergence} has no closed form"
    return state_objection(model)


def state_objection(model: StateSpaceModel) -> str | None:
    """Why a model's state cannot be moved continuously, if it cannot."""
    layout, structure = model.layout, model.structure
    for var in layout.carried + layout.extra[: layout.observed_extras]:
        if structure.is_random(var) and not jnp.issubdtype(
            structure.graph.types[var].dtype, jnp.floating
        ):
            names = quoted(s.name for s in structure.recording.sites if s.value == var)
            return f"{names or 'the carry'} is discrete, and a linear update would not keep it so"
    return None


def analysis_notes(model: StateSpaceModel) -> list[str]:
    """What a Gaussian analysis leaves out of a model that it accepts."""
    if any(f.observed and f.departure is Departure.SPREAD for f in findings(model.structure)):
        return ["the observation's spread is taken at the forecast's mean, and teaches nothing."]
    return []


def gaussian_objection(model: StateSpaceModel, scoring: Scoring) -> str | None:
    """Like `analysis_objection`, for a solver that needs a Gaussian transition too."""
    for finding in findings(model.structure):
        if finding.departure is Departure.DISTRIBUTION:
            return finding.text
    return analysis_objection(model, scoring)


class LostTrack(str):
    """The warning of `lost_track`. The residuals may show another cause for its `evidence`."""

    evidence: str


def lost_track(diagnostics: Mapping[str, np.ndarray], remedy: str) -> list[str]:
    """A warning if the data stays far from its forecasts. A calibrated filter misses 5%."""
    counts, surprises = diagnostics["num_observed"], diagnostics["num_surprising"]
    if counts.ndim > 1:  # one column for each independent series
        for index, (own, misses) in enumerate(zip(counts.T, surprises.T, strict=True)):
            if found := lost_track({"num_observed": own, "num_surprising": misses}, remedy):
                return [f"Series {index}: {found[0]}"]
        return []
    steps = np.flatnonzero(counts)
    window = min(_WINDOW, len(steps))
    if window < _SHORTEST_WINDOW:
        return []
    totals = np.cumsum(np.r_[0, surprises[steps] / counts[steps]])
    shares = (totals[window:] - totals[:-window]) / window
    if not (lost := np.flatnonzero(shares > 0.5)).size:
        return []
    evidence = (
        f"between steps {steps[lost[0]]} and {steps[lost[0] + window - 1]}: most observations "
        f"there are over {_SURPRISING_SDS:g} standard deviations from their forecasts"
    )
    doubt = LostTrack(
        f"The filter seems to have lost track {evidence}. Try {remedy}, and check the noise levels."
    )
    doubt.evidence = evidence
    return [doubt]
