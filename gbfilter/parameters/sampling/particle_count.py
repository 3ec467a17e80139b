"""Choose enough particles for a sampler, and check the noise in their likelihood estimate."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from gbfilter.errors import warn
from gbfilter.parameters.objective.positions import CANDIDATES
from gbfilter.parameters.objective.posterior import LogPosterior, Posterior
from gbfilter.runtime.precision import compute
from gbfilter.runtime.random_keys import numpy_generator

_FEWEST, _MOST = 256, 8192
# A standard deviation near 1 is the most efficient, and beyond 2 a chain sticks for long spells.
_TOO_NOISY = 2.0


def at_each(terms: LogPosterior, positions: np.ndarray, key: Array) -> np.ndarray:
    """The log posterior at each position, with random numbers of its own."""
    seeds = numpy_generator(key).integers(2**64, size=len(positions), dtype=np.uint64)
    return compute(_at_each, terms, positions, seeds)


@jax.jit
def _at_each(terms: LogPosterior, positions: Array, seeds: Array) -> Array:
    return lax.map(lambda point: sum(terms(*point)), (positions, seeds))


def with_enough_particles(posterior: Posterior, key: Array) -> Posterior:
    """Unless the user chose the solver, as few particles as give a standard deviation of 1."""
    solver: Any = posterior.example.solver
    if posterior.setup.solver is not None or not solver.noisy_likelihood:
        return posterior
    pilot = posterior.with_solver(replace(solver, num_particles=_FEWEST))
    candidates = pilot.positions.candidates(key)
    (best,) = pilot.best(candidates, at_each(pilot.terms, candidates, key), 1)
    doublings = math.ceil(np.log2(np.clip(_noise(pilot, best, key) ** 2, 1, _MOST / _FEWEST)))
    return posterior.with_solver(replace(solver, num_particles=_FEWEST * 2**doublings))


def check_noise(posterior: Posterior, position: np.ndarray, key: Array) -> float:
    """The standard deviation of the log likelihood, with a warning if it is too large."""
    noise, solver = _noise(posterior, position, key), posterior.example.solver
    if noise > _TOO_NOISY:
        warn(
            f"The log likelihood from {solver} is too noisy to sample well: its standard deviation "
            f"is {noise:.2g}, and should be near 1. Pass a Filter with about "
            f"{min(noise, 30) ** 2:.0f} times the particles."
        )
    return noise


def _noise(posterior: Posterior, position: np.ndarray, key: Array) -> float:
    found = at_each(posterior.terms, np.tile(position, (CANDIDATES, 1)), key)
    return float(found.std(ddof=1)) if np.isfinite(found).all() else math.inf
