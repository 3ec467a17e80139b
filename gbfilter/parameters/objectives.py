"""What a fit maximises: the log likelihood, the tempered evidence, or a robust score."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.divergences import KL, Divergence
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.loop import outputs, passes, plates, steady_state
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.pointwise import scale_factor
from gbfilter.engine.loop.time_loop import forward
from gbfilter.errors import ModelError
from gbfilter.graph.flat import has_primitive
from gbfilter.noise.anomalies import Anomalies
from gbfilter.numerics.gamma_score import log_spherical, robust_score, score_shares
from gbfilter.numerics.gradients import FEW_PARAMETERS
from gbfilter.numerics.innovation import MANY_SENSORS
from gbfilter.parameters import tempering
from gbfilter.parameters.anomaly_guards import guarded_log_likelihood
from gbfilter.program.analysis.findings import findings
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info


def is_robust(divergence: Divergence) -> bool:
    """Whether parameters are scored robustly under a divergence."""
    return not isinstance(divergence, KL)


def objective(job: Job) -> Array:
    """What stands for the log likelihood when parameters are fitted."""
    if is_tempered(job.divergence):
        return tempering.log_evidence(job)
    if job.solver.uses_whole_path and is_robust(job.divergence):
        return plates.summed(jax.jit(passes.whole_path_evidence), job) + job.model.log_constant()
    if isinstance(job.noise, Anomalies):
        return guarded_log_likelihood(job)
    if not is_robust(job.divergence):
        return outputs.log_likelihood(job)
    _check_scorable(job)
    job = replace(job, divergence=job.divergence.continuous())
    return plates.summed(_robust_total, job) + job.model.log_constant()


def can_pad(job: Job, num_parameters: int) -> bool:
    """Whether the objective and its gradient can stop short of the model's last step.

    Such a loop has only a forward derivative, which a `custom_vjp` lacks. A long series of a Kalman
    filter takes other loops, and a particle filter's run outlasts its compilation.
    """
    solver, graph = job.solver, job.model.structure.graph
    if solver.uses_whole_path or solver.noisy_likelihood or is_tempered(job.divergence):
        return False
    short = job.model.length <= steady_state.SHORTEST // 2
    forward = num_parameters <= FEW_PARAMETERS and not has_primitive(graph, "custom_vjp_call")
    return short and forward and not isinstance(job.noise, Anomalies)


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


def robust_shares(job: Job) -> Array:
    """Each step's share of the robust score, to first order, for the sandwich formula."""

    def of_series(job: Job) -> Array:
        scores, seen, factors = _robust_terms(job)
        return score_shares(scores, seen) + factors

    job = replace(job, divergence=job.divergence.continuous())
    return plates.each_series(of_series, job) if job.series else of_series(job)


@jax.jit
def _robust_total(job: Job) -> Array:
    scores, seen, factors = _robust_terms(job)
    return robust_score(scores, seen) + jnp.sum(factors)


def _robust_terms(job: Job) -> tuple[Array, Array, Array]:
    def record(time: Array, info: Info, stage: Stage, known: object) -> tuple[Array, ...]:
        seen = stage.observed
        if info.innovation is not None and len(seen) <= MANY_SENSORS:
            white, scale = info.innovation.sequential()
            seen = info.innovation.observed  # without those that a flat direction explains
        else:
            seen &= ~jnp.isposinf(info.forecast.variance)
            scale = jnp.sqrt(jnp.where(seen, info.forecast.variance, 1.0))
            mean = info.forecast.mean
            white = (jnp.where(seen, stage.data_near(mean), 0.0) - mean) / scale
        scores = log_spherical(jnp.where(seen, white, 0.0), jnp.where(seen, scale, 1.0))
        return scores, seen, stage.log_offset()

    scores, seen, factors = forward(outputs.guarded(job), record).records
    taken = jnp.arange(len(seen)) < (len(seen) if job.steps is None else job.steps)
    seen &= taken[:, None]
    return jnp.where(seen, scores, 0.0), seen, jnp.where(taken, factors, 0.0)
