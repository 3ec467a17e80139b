"""What stands for the log likelihood when parameters are fitted under a divergence.

Under a learning rate it is the log of the integral over the states of `p(states) · p(data | states)
** rate`. The filter raises the sites that see the state to the rate, so all other observed sites
and factors are raised too: otherwise the answer would depend on which sites are integrated out.
Under a robust divergence it is the γ-score of the forecasts.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import KL, Divergence
from gbfilter.divergences.deviance import entry_log_probs
from gbfilter.divergences.kl import is_tempered
from gbfilter.errors import ModelError
from gbfilter.numerics import gamma_score
from gbfilter.numerics.innovation import MANY_SENSORS
from gbfilter.program.analysis.findings import findings, has_gaussian_observations, scale_factor
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Kind, Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.time_loop import REPORT, TimeLoop

TEMPERED_EVIDENCE = "log_tempered_evidence"
"""The diagnostic that a fit under a learning rate needs: the log of the forecast's mean of the
observation's density to that power. The time loop moves it out of what a result shows."""

# A forecast that is not Gaussian is integrated over this many draws, each under so many states.
_DRAWS, _STATES = 32, 64


class FitScore(NamedTuple):
    """The score of one series."""

    total: Array
    shares: Array | None = None
    """Each step's share to first order, if standard errors need the sandwich formula."""


def is_robust(divergence: Divergence) -> bool:
    """Whether parameters are scored robustly under a divergence."""
    return not isinstance(divergence, KL)


def outside_the_loop(model: StateSpaceModel, divergence: Divergence) -> Array:
    """The score of the observed sites and factors that no step holds."""
    if not is_tempered(divergence):
        return model.log_constant()
    for factor, name in _prior_factors(model.structure).items():
        if factor in model.structure.observed_names:
            raise refusal(
                divergence,
                f"the latent site {name!r} is under `handlers.scale`, and the filter would temper "
                "part of its prior. Remove the handler, or the learning rate.",
            )
    return _tempered(model.origin(), model.structure.constants, divergence)


def refusal(divergence: Divergence, reason: str) -> ModelError:
    """The error for a fit that has no score."""
    return ModelError(f"Parameters cannot be fitted under {divergence} here: {reason}")


def tempered_evidence(loop: TimeLoop, solver_name: str) -> FitScore:
    """From the steps' diagnostics. A particle filter's estimate of the integral is unbiased."""
    divergence = loop.divergence
    assert isinstance(divergence, KL)

    def record(time: Array, info: Any, stage: Stage, known: object) -> Array:
        if (evidence := info.diagnostics.get(TEMPERED_EVIDENCE)) is None:
            raise refusal(
                divergence,
                f"{solver_name} does not compute the tempered evidence. Leave `solver` out.",
            )
        return evidence + _tempered(stage, stage.layout.structure.offsets, divergence)

    return FitScore(jnp.sum(loop.unpadded(loop.forward(record).records)))


def robust_score(loop: TimeLoop, may_sample: bool) -> FitScore:
    """The γ-score of each observed entry's forecasts; or each step's, if not Gaussian."""
    structure = loop.model.structure
    by_sampling = may_sample and not has_gaussian_observations(structure)
    _check_scorable(structure, loop.divergence, by_sampling)

    def sampled(time: Array, info: Any, stage: Stage, known: object) -> tuple[Array, ...]:
        state_key, draw_key = jax.random.split(loop.key_for(REPORT, time))
        states, gamma = info.predicted.sample(state_key, _STATES), gamma_score.GAMMA
        draws = jax.vmap(stage.sample_observation)(
            states[:_DRAWS], jax.random.split(draw_key, _DRAWS)
        )
        each = jax.vmap(jax.vmap(partial(entry_log_probs, stage), (0, None)), (None, 0))
        log_probs = each(states, jnp.where(stage.observed, draws, jnp.nan)).sum(axis=-1)
        forecasts = jax.nn.logsumexp(log_probs, axis=1) - math.log(_STATES)
        log_integral = jax.nn.logsumexp(gamma * forecasts) - math.log(_DRAWS)
        own = info.diagnostics["log_predictive"] - stage.log_offset()
        seen = jnp.any(stage.observed, keepdims=True)
        score = gamma * (own - log_integral / (1 + gamma))
        return jnp.where(seen, score, 0.0), seen, stage.log_offset()

    def record(time: Array, info: Any, stage: Stage, known: object) -> tuple[Array, ...]:
        seen = stage.observed
        if info.innovation is not None and len(seen) <= MANY_SENSORS:
            white, scale = info.innovation.sequential()
            seen = info.innovation.observed  # without those that a flat direction explains
        else:
            seen &= ~jnp.isposinf(info.forecast.variance)
            scale = jnp.sqrt(jnp.where(seen, info.forecast.variance, 1.0))
            mean = info.forecast.mean
            white = (jnp.where(seen, stage.data_near(mean), 0.0) - mean) / scale
        scores = gamma_score.log_spherical(jnp.where(seen, white, 0.0), jnp.where(seen, scale, 1.0))
        return jnp.where(seen, scores, 0.0), seen, stage.log_offset()

    continuous = loop.replace(divergence=loop.divergence.continuous(), screens_start=True)
    scores, seen, factors = loop.unpadded(
        continuous.forward(sampled if by_sampling else record).records
    )
    return FitScore(
        gamma_score.robust_score(scores, seen) + jnp.sum(factors),
        gamma_score.score_shares(scores, seen) + factors,
    )


def _check_scorable(structure: Structure, divergence: Divergence, by_sampling: bool) -> None:
    """Raise unless every observation of the step has a predictive density to integrate."""
    for site in structure.observations:
        if scale_factor(structure, site):
            raise refusal(
                divergence,
                f"{site.name!r} is under `handlers.scale`, and the robust score needs a density, "
                "which a power of one is not. Remove the handler, and widen the distribution if "
                'the readings are less precise; or fit with divergence="kl".',
            )
    for finding in findings(structure):
        is_factor = any(site.is_factor for site in structure.observations)
        if finding.unlike_gaussian_observation and (is_factor or not by_sampling):
            raise refusal(
                divergence,
                f"the robust score needs Gaussian observations, and {finding.text}. Fit with "
                'divergence="kl" and a heavy-tailed distribution.',
            )


def _tempered(stage: Stage, sites: Sequence[Site], divergence: KL) -> Array:
    """The tempered log density of sites that do not see the state."""
    of_prior = _prior_factors(stage.layout.structure)
    terms = (
        (1 if site.name in of_prior or site.substituted else divergence.learning_rate)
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
