"""Weigh a step's children by the observation, under a divergence or a noise rule.

The divergence and the rule judge the observation once, against the forecast of the whole bank, as
they do in a particle filter. Every child then takes the same effective observation. So all solvers
have one target, and an outlier that is rejected can pick neither a regime nor a state.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.divergences.kl import is_tempered, log_peak
from gbfilter.noise.base import Context
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_variances
from gbfilter.numerics.roots import compress, safe_sqrt
from gbfilter.program.analysis.findings import has_gaussian_observations
from gbfilter.solvers.analysis import assess
from gbfilter.solvers.bank.hypotheses import IMPOSSIBLE, Children, take
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.beliefs import Moments, mixed
from gbfilter.solvers.fit_scores import TEMPERED_EVIDENCE
from gbfilter.solvers.time_loop import Diagnostics


class Weighed(NamedTuple):
    """The verdict on one observation."""

    log_weights: Array
    """Each child's log probability, given the data so far."""
    adjustment: Adjustment | None
    """The effective observation, unless the divergence needs no forecast to find it."""
    forecast: Moments
    diagnostics: Diagnostics
    memory: Any


@dataclass(frozen=True, eq=False)
class Adjusted(ConjugateDivergence):
    """Hands the bank's effective observation to a component."""

    adjustment: Adjustment

    _traced = ("adjustment",)

    def adjust(self, innovation: Innovation) -> Adjustment:
        return self.adjustment


def for_components(scoring: Scoring, adjustment: Adjustment | None) -> Scoring:
    """How each child is to be updated."""
    return Scoring(scoring.divergence if adjustment is None else Adjusted(adjustment))


def weigh(context: Context, usual: Children, children: Children, scoring: Scoring) -> Weighed:
    """Weigh all the `children`. The `usual` ones make the forecast."""
    stage, (divergence, rule, memory) = context.stage, scoring
    chances = jax.nn.softmax(_with_scores(usual, 0 * usual.forecast.mean.sum(axis=1)))
    forecast = mixed(Moments(*usual.forecast[:2]), chances, stage.observation_periods())
    innovations, explained = children.forecast[2:]
    joint = _with_scores(
        children, jax.vmap(Innovation.analyse)(innovations).log_density + explained
    )
    found: Diagnostics = {"weight": jnp.ones(()), "log_predictive": _total(joint)}
    adjustment = None
    if rule is not None or not divergence.ordinary:
        pooled, noise = _pooled(usual.forecast.innovation, chances), stage.observation_noise()
        verdict = assess(scoring, context, pooled, noise)
        found, memory = verdict.diagnostics | {"log_predictive": _total(joint)}, verdict.memory
        varies = is_tempered(divergence) or not has_gaussian_observations(stage.layout.structure)
        scores = jax.vmap(lambda own: _log_evidence(own, verdict.adjustment, varies))(innovations)
        joint = _with_scores(children, scores + explained)
        if is_tempered(divergence):
            found[TEMPERED_EVIDENCE] = _total(joint)
        else:
            adjustment = verdict.adjustment
        if rule is not None:  # it took the bank's forecast for one Gaussian
            gain = _total(joint) - verdict.analysis.log_density
            found["log_predictive"] = verdict.diagnostics["log_predictive"] + gain
            learned = verdict.variance - noise_variances(noise)
            forecast = forecast._replace(variance=forecast.variance + learned)
    found["log_predictive"] = jnp.where(jnp.any(stage.observed), found["log_predictive"], 0.0)
    hopeless = _total(joint) == -jnp.inf  # no child allows the observation: skip it
    joint = jnp.where(hopeless, children.log_weights, joint)
    return Weighed(jax.nn.log_softmax(joint), adjustment, forecast, found, memory)


def _with_scores(children: Children, scores: Array) -> Array:
    """A child whose step left a function's domain is ruled out, unless that befell them all."""
    broken = jnp.isnan(scores) & ~jnp.all(jnp.isnan(scores))
    return jnp.where(broken, IMPOSSIBLE, jnp.maximum(children.log_weights + scores, IMPOSSIBLE))


def _total(log_weights: Array) -> Array:
    total = jax.nn.logsumexp(log_weights)
    return jnp.where(total < IMPOSSIBLE / 2, -jnp.inf, total)


def _pooled(each: Innovation, weights: Array) -> Innovation:
    """The innovation with the moments of a mixture of innovations."""
    residual, size = weights @ each.residual, each.residual.shape[1]

    def joined(roots: Array) -> Array:
        roots = jnp.moveaxis(safe_sqrt(weights)[:, None, None] * roots, 0, 1)
        return compress(roots.reshape(size, -1), size).loadings

    spread = joined(jnp.concatenate([each.spread, (each.residual - residual)[..., None]], axis=-1))
    noise = safe_sqrt(weights @ each.noise**2) if each.noise.ndim == 2 else joined(each.noise)
    pooled: Innovation = take(each, 0)
    return pooled._replace(residual=residual, spread=spread, noise=noise)


def _log_evidence(innovation: Innovation, adjustment: Adjustment, with_peak: bool) -> Array:
    """The log of a child's mean of the weighted density. Its peak may be the same for all."""
    evidence = innovation.adjusted(adjustment).analyse().log_density
    if not with_peak:
        return evidence
    by_entry = adjustment.weight.ndim > 0
    peak = jax.vmap(log_peak)(innovation.entrywise()) if by_entry else log_peak(innovation)
    return evidence + jnp.sum((adjustment.weight - 1) * peak)
