"""Judge particles by an observation: under a divergence, or under a noise rule's own model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.divergences.base import Candidates, Divergence, Loss
from gbfilter.noise.base import Context, NoiseRule, Sampled
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Moments, Particles


class Verdict(NamedTuple):
    """What one observation says of each particle."""

    loss: Loss
    log_probs: Float[Array, " particles"]
    forecast: Moments
    findings: dict[str, Array]
    """Diagnostics for each particle, to be averaged over the posterior."""
    memory: Any = None


def judge(key: Array, candidates: Candidates, divergence: Divergence) -> Verdict:
    """By the program's own observation density."""
    loss_key, forecast_key = jax.random.split(key)
    keys = jax.random.split(forecast_key, len(candidates.states))
    means, variances = jax.vmap(candidates.stage.observation_moments)(candidates.states, keys)
    forecast = _forecast(Particles(candidates.states, candidates.weights), means, variances)
    return Verdict(divergence.loss(loss_key, candidates), candidates.log_probs, forecast, {})


def judge_with_noise(
    key: Array, stage: Stage, particles: Particles, rule: NoiseRule, memory: Any
) -> Verdict:
    """By the hierarchical model that the rule approximates for a Gaussian analysis."""
    means, noise = jax.vmap(stage.observation_mean)(particles.states), stage.observation_noise()

    def one(key: Array, mean: Array, memory: Any) -> Sampled:
        error = stage.innovation(mean, jnp.zeros((len(mean), 0)), noise)
        return rule.sample(Context(key, stage), error, memory)

    log_probs, memory, findings, variances = jax.vmap(one)(
        jax.random.split(key, len(means)), means, memory
    )
    forecast = _forecast(particles, means, variances)
    return Verdict(Loss(-log_probs, jnp.ones(())), log_probs, forecast, findings, memory)


def _forecast(particles: Particles, means: Array, variances: Array) -> Moments:
    """The observation's moments, by the law of total variance."""
    mean, between, _ = particles.summarize(means)
    return Moments(mean, between + particles.average(variances))
