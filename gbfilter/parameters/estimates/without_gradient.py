"""`MAP` for a likelihood that has no gradient: choose the particles, search, and check."""

import math

import numpy as np
from jax import Array

from gbfilter.errors import warn
from gbfilter.parameters.estimates.estimate import Estimate
from gbfilter.parameters.estimates.estimate_building import estimate_at
from gbfilter.parameters.objective.positions import CANDIDATES
from gbfilter.parameters.objective.posterior import Posterior
from gbfilter.parameters.optimiser.noisy_search import NoisyLoss, climb, refine
from gbfilter.runtime.random_keys import numpy_generator

# The particles, and the standard deviations of a log likelihood that are wanted and that are borne.
_FEWEST, _MOST, _NOISE, _TOO_NOISY = 500, 8000, 0.5, 2.0


def fit_without_gradient(
    posterior: Posterior, key: Array, use_prior: bool, num_starts: int
) -> Estimate:
    """The search climbs with few particles, and then takes as many as the peak needs."""
    rng, solver = numpy_generator(key), posterior.example.solver
    is_open = posterior.setup.solver is None and solver.belief_sample_size is not None

    def loss_with(count: int) -> tuple[Posterior, NoisyLoss]:
        own = posterior.with_solver(solver._with(num_particles=count)) if is_open else posterior
        return own, NoisyLoss(own.terms, own.size, rng, use_prior)

    (posterior, loss), candidates = loss_with(_FEWEST), posterior.positions.candidates(key)
    starts = posterior.best(candidates, -loss.values(candidates), -(-num_starts // 2))
    spread = np.subtract(*np.percentile(candidates[: CANDIDATES // 2], [75, 25], axis=0)) / 3
    clouds = [climb(loss, x, np.where(spread > 0, spread, 0.5)) for x in starts]
    cloud = min(clouds, key=lambda cloud: cloud.value)
    needed = np.clip(loss.log_likelihood(cloud.centre)[2] ** 2 / _NOISE**2, 1, _MOST / _FEWEST)
    if is_open and needed > 1:
        posterior, loss = loss_with(_FEWEST * 2 ** math.ceil(np.log2(needed)))
    peak = refine(loss, cloud)
    score, error, noise = loss.log_likelihood(peak.position)
    if not peak.converged or noise > _TOO_NOISY:
        warn(
            f"MAP may not have reached the maximum. One log likelihood from "
            f"{posterior.example.solver} has a standard deviation of {noise:.2g} there. If "
            "that is over 1, pass a Filter with more particles; if not, use tighter priors."
        )
    readings = posterior.review(peak.position).num_observed
    peak = peak._replace(log_likelihood=score)
    return estimate_at(posterior, peak, peak.position, peak.hessian, readings, error)
