"""The weighted particles that an `SMC` fit keeps, and their new weights when rows are added."""

import hashlib
import json
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gbfilter.data.arguments import Arguments
from gbfilter.engine.loop.carry import Start
from gbfilter.engine.loop.time_loop import forward
from gbfilter.errors import DataError
from gbfilter.parameters.objective.posterior import LogPosterior, Posterior, key_of
from gbfilter.parameters.sampling.chains import Point
from gbfilter.runtime.precision import compute
from gbfilter.solvers.laplace.solver import Laplace
from gbfilter.solvers.time_loop import nothing

_ATTRIBUTE = "smc"


class Population(NamedTuple):
    """Particles for the posterior of the first `steps` steps."""

    points: Point
    log_weights: np.ndarray
    log_densities: np.ndarray
    """The log posterior at each point, by which a change of the model is noticed."""
    log_evidence: float
    steps: int
    filter_size: int | None
    """The number of particles in each point's filter."""

    def stored(self, arguments: Arguments) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """Arrays for a fit's `sample_stats`, and its attributes, in types that NetCDF holds."""
        arrays = {
            "smc_position": self.points.position,
            "smc_seed": np.ascontiguousarray(self.points.seed).view(np.int32).reshape(-1, 2),
            "smc_log_weight": self.log_weights,
            "smc_log_density": self.log_densities,
        }
        data = [(np.shape(x), _digest(x)) for x in _arrays(arguments)]
        return {k: x[None] for k, x in arrays.items()}, {_ATTRIBUTE: json.dumps([*self[3:], data])}

    @classmethod
    def of(cls, fit: Any, arguments: Arguments) -> "Population":
        """That of a fit, whose data must be the first rows of these arguments."""
        if _ATTRIBUTE not in getattr(getattr(fit, "posterior", None), "attrs", ()):
            raise TypeError(
                "`update` takes what this release's `SMC.run` or `SMC.update` returned, as in "
                f"`sampler.update(key, fit, y)`; got {type(fit).__name__}."
            )
        *settings, data = json.loads(fit.posterior.attrs[_ATTRIBUTE])
        now = _arrays(arguments)
        if len(now) != len(data) or any(
            x.ndim != len(shape) or _digest(x[(*map(slice, shape),)]) != digest
            for x, (shape, digest) in zip(now, data, strict=True)
        ):
            raise DataError(
                "The data does not start with the rows that were fitted. Pass the whole series so "
                "far, with the same other arguments; or use `run` if an old row has changed."
            )
        position, seed, log_weights, densities = (
            np.array(fit.sample_stats[f"smc_{name}"].values[0], order="C")
            for name in ("position", "seed", "log_weight", "log_density")
        )
        return cls(
            Point(position, seed.astype(np.int32).view(np.uint64)[:, 0]),
            log_weights,
            densities,
            *settings,
        )


def _arrays(arguments: Arguments) -> list[np.ndarray]:
    leaves = jax.tree.leaves((arguments.args, arguments.kwargs))
    return [np.asarray(x, float) for x in leaves if isinstance(x, np.ndarray | Array | float | int)]


def _digest(values: np.ndarray) -> str:
    values = np.where(np.isnan(values), np.nan, values + 0.0)  # each NaN and 0 in one spelling
    return hashlib.blake2b(values.tobytes(), digest_size=8).hexdigest()


class Filters(NamedTuple):
    """Where each particle's filter stopped. It saves time, and can always be computed again."""

    owner: tuple[Any, ...]
    arrays: dict[str, np.ndarray]


def reweighted(
    population: Population, posterior: Posterior, filters: Filters | None
) -> tuple[Population, np.ndarray, Filters | None]:
    """The population under the present program, each point's gain from the new rows, and filters.

    A program may use the whole series, as in a prior scaled by it. New rows then change the old
    rows' density too. A probe of one point finds that out, and the weights make up for it.
    """
    points, steps, example = population.points, posterior.example.model.length, posterior.example
    before, after = posterior.terms.until(population.steps), posterior.terms.until(steps)
    owner = points.position.tobytes(), points.seed.tobytes(), example.model.structure.gaps
    if filters is not None and filters.owner == (*owner, population.steps):
        best = np.argmax(population.log_densities, keepdims=True)
        probe = log_densities(before, jax.tree.map(lambda x: x[best], points))
        if np.allclose(probe, population.log_densities[best], rtol=1e-9, atol=1e-6):
            gains, arrays = compute(
                _advanced, after, points, filters.arrays, np.int32(population.steps)
            )
            return (
                population,
                np.nan_to_num(gains, nan=-np.inf, neginf=-np.inf),
                Filters((*owner, steps), arrays),
            )

    old, new = log_densities(before, points), log_densities(after, points)
    possible = np.isfinite(old + population.log_densities)
    with np.errstate(invalid="ignore"):
        change, gains = (
            np.where(possible, x, -np.inf) for x in (old - population.log_densities, new - old)
        )
    population = population._replace(log_weights=population.log_weights + change, log_densities=old)
    is_whole = (
        isinstance(example.solver, Laplace)
        or getattr(example.solver, "proposal", None) == "laplace"
    )
    is_sum = example.divergence.ordinary and not (example.noise and example.noise.needs_hypotheses)
    if is_whole or example.series or not is_sum or example.model.structure.constants:
        return population, gains, None
    return (
        population,
        gains,
        Filters((*owner, steps), compute(_advanced, after, points, None, None)[1]),
    )


def log_densities(terms: LogPosterior, points: Point) -> np.ndarray:
    """The log posterior at each point."""
    return compute(_log_densities, terms, points)


@jax.jit
def _log_densities(terms: LogPosterior, points: Point) -> Array:
    return lax.map(lambda point: sum(terms(*point), jnp.zeros(())), points)


@jax.jit
def _advanced(terms: LogPosterior, points: Point, arrays: Any, skipped: Any) -> tuple[Array, Any]:
    """Each point's log likelihood of the steps not `skipped`, and where its filter ends."""

    def one(row: tuple[Point, Any]) -> tuple[Array, Any]:
        (position, seed), own = row
        job = terms.job_at(terms.positions.unpack(position)[0].values)
        start = None if own is None else Start(0, own)
        end = forward(replace(job, key=key_of(seed), start=start, skipped=skipped), nothing).end
        return end.log_likelihood, end.carry.named(job.model.structure)

    return lax.map(one, (points, arrays))
