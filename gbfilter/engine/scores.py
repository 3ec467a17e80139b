"""How well parameters predict the data: by likelihood, tempered or not, or by a robust score.

The robust score is the γ-score of Fujisawa and Eguchi: the logarithm of the mean density-power
score, normalised as the pseudo-spherical rule is. It is proper. Unlike the plain density-power
score, it changes with the data's units only by a constant, so one factor calibrates it for all
data.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import KL, Divergence
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine import blocks, outputs, tempering
from gbfilter.engine.passes import Job, forward
from gbfilter.engine.pointwise import scale_factor
from gbfilter.errors import ModelError
from gbfilter.numerics.innovation import MANY_SENSORS
from gbfilter.numerics.mixing import LOG_2PI
from gbfilter.program.findings import findings
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info

GAMMA = 0.25
# The sandwich formula asks for 1.18 to calibrate a location on clean data, and 1.38 for a scale.
_CALIBRATION = 1.28


def is_robust(divergence: Divergence) -> bool:
    """Whether parameters are scored robustly under a divergence."""
    return not isinstance(divergence, KL)


def objective(job: Job) -> Array:
    """What stands for the log likelihood when parameters are fitted."""
    if is_tempered(job.divergence):
        return tempering.log_evidence(job)
    if not is_robust(job.divergence):
        return outputs.log_likelihood(job)
    _check_scorable(job)
    job = replace(job, divergence=job.divergence.continuous())
    return blocks.summed(_robust_total, job) + job.model.log_constant()


def _check_scorable(job: Job) -> None:
    """Raise unless every observation of the step has a Gaussian predictive density."""
    structure, refusal = job.model.structure, f"Parameters cannot be fitted under {job.divergence}"
    for site in structure.observations:
        if scale_factor(structure, site):
            raise ModelError(
                f"{refusal} here: {site.name!r} is under `handlers.scale`, and the robust score "
                "needs a density, which a power of one is not. Remove the handler, and widen the "
                'distribution if the readings are less precise; or fit with divergence="kl".'
            )
    for finding in findings(structure):
        if finding.unlike_gaussian_observation:
            raise ModelError(
                f"{refusal} here: the robust score needs Gaussian observations, and "
                f'{finding.text}. Fit with divergence="kl" and a heavy-tailed distribution.'
            )


def log_spherical(white: Array, scale: Array) -> Array:
    """The log of `p(y)^γ / (∫ p^(1+γ))^(γ/(1+γ))`, for a Gaussian `p` and a standardized `y`."""
    width = jnp.log(scale) + (LOG_2PI - jnp.log1p(GAMMA)) / 2
    return -GAMMA * (white**2 / 2 + width / (1 + GAMMA))


def robust_score(log_scores: Array, observed: Array) -> Array:
    """The γ-score of each column over time, on the scale of a log likelihood, summed."""
    count = jnp.sum(observed, axis=0)
    total = jax.nn.logsumexp(jnp.where(observed | (count == 0), log_scores, -jnp.inf), axis=0)
    return _CALIBRATION / GAMMA * count @ (total - jnp.log(jnp.maximum(count, 1)))


@jax.jit
def _robust_total(job: Job) -> Array:
    def record(time: Array, info: Info, stage: Stage, known: object) -> tuple[Array, ...]:
        seen = stage.observed
        if info.innovation is not None and len(seen) <= MANY_SENSORS:
            white, scale = info.innovation.sequential()
        else:
            scale = jnp.sqrt(jnp.where(seen, info.forecast.variance, 1.0))
            white = (jnp.where(seen, stage.data, 0.0) - info.forecast.mean) / scale
        scores = log_spherical(jnp.where(seen, white, 0.0), jnp.where(seen, scale, 1.0))
        return scores, seen, stage.log_offset()

    scores, seen, factors = forward(outputs.guarded(job), record).records
    return robust_score(scores, seen) + jnp.sum(factors)
