"""Compute the particles' weights from an observation, under a divergence or a noise rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.divergences.base import (
    Candidates,
    ConjugateDivergence,
    Divergence,
    Loss,
)
from gbfilter.divergences.kl import is_tempered, log_peak
from gbfilter.noise.base import Context, NoiseRule, Sampled
from gbfilter.numerics.circle import unwrapped
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Moments, Particles
from gbfilter.solvers.particle.proposals import guide


class Verdict(NamedTuple):
    """The particles after one observation, with the loss of each."""

    states: Float[Array, "particles n"]
    loss: Loss
    log_probs: Float[Array, " particles"]
    forecast: Moments
    findings: dict[str, Array]
    """Diagnostics for each particle, to be averaged over the posterior."""
    memory: Any = None
    log_constant: Array | float = 0.0
    """Under a learning rate, what `-loss.values` lacks of the log tempered likelihood."""


def blind(key: Array, stage: Stage, predicted: Particles, divergence: Divergence) -> Verdict:
    """The bootstrap proposal: keep the predicted particles, and weight them by the divergence."""
    loss_key, forecast_key = jax.random.split(key)
    candidates = _candidates(stage, predicted)
    loss, forecast = (
        divergence.loss(loss_key, candidates),
        observation_forecast(forecast_key, stage, predicted),
    )
    return Verdict(predicted.states, loss, candidates.log_probs, forecast, {})


def guided(
    key: Array,
    stage: Stage,
    predicted: Particles,
    divergence: Divergence,
    carried: Array,
    optimal: bool,
) -> Verdict:
    """Draw new particles from `carried` with a proposal that uses the observation."""
    assert isinstance(divergence, ConjugateDivergence)
    adjustment = divergence.adjust_for(_candidates(stage, predicted))
    states, log_probs, effective = guide(key, stage, carried, adjustment, optimal)
    values = -(log_probs if divergence.ordinary else effective)
    forecast = observation_forecast(key, stage, predicted)
    verdict = Verdict(states, Loss(values, adjustment.weight), log_probs, forecast, {})
    if not is_tempered(divergence):
        return verdict
    exact = stage.innovation(stage.data, jnp.zeros((len(stage.data), 0)), stage.observation_noise())
    # The optimal proposal's weights are densities, which hold the peak once; the others' hold none.
    return verdict._replace(log_constant=(divergence.learning_rate - optimal) * log_peak(exact))


def observation_forecast(key: Array, stage: Stage, predicted: Particles) -> Moments:
    """The observation's moments under the program's own distribution."""
    keys = jax.random.split(key, len(predicted.states))
    return _forecast(stage, predicted, *jax.vmap(stage.observation_moments)(predicted.states, keys))


def _candidates(stage: Stage, particles: Particles) -> Candidates:
    assert particles.weights is not None
    return Candidates(stage, particles.states, particles.weights)


def with_noise(
    key: Array, stage: Stage, particles: Particles, rule: NoiseRule, memory: Any
) -> Verdict:
    """Weight the particles by the noise rule's own model, each with its own memory."""
    means, noise = jax.vmap(stage.observation_mean)(particles.states), stage.observation_noise()

    def one(key: Array, mean: Array, memory: Any) -> Sampled:
        error = stage.innovation(mean, jnp.zeros((len(mean), 0)), noise)
        return rule.sample(Context(key, stage), error, memory)

    log_probs, memory, findings, variances = jax.vmap(one)(
        jax.random.split(key, len(means)), means, memory
    )
    forecast = _forecast(stage, particles, means, variances)
    return Verdict(
        particles.states, Loss(-log_probs, jnp.ones(())), log_probs, forecast, findings, memory
    )


def _forecast(stage: Stage, particles: Particles, means: Array, variances: Array) -> Moments:
    """The observation's moments, by the law of total variance."""
    means = unwrapped(means, stage.observation_periods(), particles.weights)
    mean, between, _ = particles.summarize(means)
    return Moments(mean, between + particles.average(variances))
