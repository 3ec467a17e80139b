"""Doubt a reading where it is fed back, as much as the divergence doubts it as an observation.

The program goes on with a clean value, of which the reading is a noisy copy. A reading of weight
`w` has the error variance `R / w`. Of that, `R` is the program's own and the rest is the copy's.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from gbfilter.divergences.base import ConjugateDivergence, Divergence
from gbfilter.errors import quoted
from gbfilter.numerics.innovation import noise_variances
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.sites import Site
from gbfilter.program.stage import Doubt, Stage
from gbfilter.solvers.base import Info, Scoring, Solver

_FASTEST_GROWTH = 16.0


def can_doubt(divergence: Divergence) -> bool:
    """Whether a divergence's weight says how far to trust each reading."""
    return isinstance(divergence, ConjugateDivergence) and not (
        divergence.constant_weight or divergence.ordinary
    )


def step_with_doubt(
    solver: Solver, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
) -> tuple[Any, Info]:
    """`Solver.step`, after a trial of it has found the weight of any reading that is fed back."""
    structure = stage.layout.structure
    if structure.gaps and structure.doubtable and can_doubt(scoring.divergence):
        _, trial = solver.step(key, state, stage, scoring, False)
        stage = replace(stage, doubt=_doubt(stage, trial))
    return solver.step(key, state, stage, scoring, smoothing)


def _doubt(stage: Stage, trial: Info) -> Doubt:
    weight = trial.diagnostics.get("entry_weight", trial.diagnostics["weight"])
    mean, variance = trial.forecast.mean, trial.forecast.variance
    judged = stage.observed & jnp.isfinite(variance)
    trust = jnp.where(judged, jnp.minimum(weight, 1.0), 1.0)
    miss = jnp.where(judged, stage.data_near(mean), mean) - mean
    variance = jnp.where(judged, variance, 0.0)
    # The reading may be a true shock, so a rejected one leaves more uncertainty than a gap would:
    # a little at first, and more as rejections widen the forecast, until that covers the miss.
    own = noise_variances(stage.observation_noise())
    growth = jnp.clip((variance / jnp.where(own > 0, own, 1.0)) ** 2, 1.0, _FASTEST_GROWTH)
    return Doubt(trust, (1 - trust) ** 2 * jnp.clip(miss**2 - variance, 0.0, growth * variance))


def feedback_notes(structure: Structure, scoring: Scoring) -> list[str]:
    """What becomes of a fed-back reading that the divergence or the noise rule discounts."""
    notes = undoubted_feedback(structure, scoring)
    if names := quoted(site.name for site in _doubted(structure, scoring)):
        return [
            f"a reading of {names} that is doubted is also doubted where it is fed back.",
            *notes,
        ]
    return notes


def undoubted_feedback(structure: Structure, scoring: Scoring) -> list[str]:
    """The ways in which a discounted reading still reaches later steps in full."""
    divergence, rule, _ = scoring
    if rule is None and (divergence.ordinary or divergence.constant_weight):
        return []
    doubted, notes = _doubted(structure, scoring), []
    if names := quoted(site.name for site in structure.read_again if site not in doubted):
        notes.append(
            f"{names} is fed back as it was read, so an outlier in it still moves later "
            "predictions. To prevent that, replace the outlier with NaN."
        )
    if names := quoted(site.name for site in structure.also_inputs):
        notes.append(
            f"the data of {names} is also an input of the step, as a lag is, and is not doubted "
            "there. In NumPyro's `scan`, carry the value that `numpyro.sample` returns instead."
        )
    return notes


def doubts_feedback(scoring: Scoring) -> bool:
    """Whether readings that are fed back should join the state, where they can be doubted."""
    divergence, rule, _ = scoring
    return can_doubt(divergence) or (rule is not None and rule.needs_hypotheses)


def _doubted(structure: Structure, scoring: Scoring) -> list[Site]:
    return structure.doubtable if structure.gaps and doubts_feedback(scoring) else []
