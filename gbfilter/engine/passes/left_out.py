"""The distribution of each reading given all the others, where readings are fed back.

A reading that later steps use says something about them, so its density given the past is not what
leaving it out removes from the likelihood. In a linear Gaussian model the log likelihood is
quadratic in the data. Its slope and curvature at one reading give that reading's distribution given
the rest (de Jong, 1989; Bürkner, Gabry and Vehtari, 2021), and one pass backwards finds them all.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes.outputs import BySite
from gbfilter.errors import ModelError
from gbfilter.numerics.innovation import noise_variances
from gbfilter.program.analysis.findings import findings, scale_factor
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.reading import with_latent_feedback
from gbfilter.runtime.fast_loops import scan
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.time_loop import INIT, REPORT

# ArviZ fits a tail to each reading's densities, and fails if all draws have the same one.
_DITHER = 1e-7
# A precision below this share of the sensor's own is the rounding error of zero.
_NO_PRECISION = 1e-10


class _Curves(NamedTuple):
    """The log likelihood as a function of one step's data."""

    data: Array
    slope: Array
    precision: Array
    floor: Array
    """The precision at or below which the other steps leave an entry undetermined."""


def given_the_past_only(job: Job, scored: frozenset[str]) -> frozenset[str]:
    """Those of the `scored` sites that are fed back, and that `with_left_out` cannot correct."""
    names = scored.intersection(site.name for site in job.model.structure.read_again)
    if not (names and job.smoothing and job.divergence.ordinary):
        return frozenset()
    return names - _correctable(job)


def with_left_out(job: Job, predictive: BySite, densities: BySite) -> tuple[BySite, BySite]:
    """Draws' new observations and densities, given all other readings for a site that is fed back.

    The states are integrated out of these, so they hold for any draw of the states.
    """
    names = _correctable(job).intersection(densities)
    if not names:
        return predictive, densities
    model = replace(with_latent_feedback(job.model), keep=frozenset())
    curves, first = _curves(job, model), model.first_stage()
    places = first.split(jnp.arange(len(first.data)))
    predictive, densities = dict(predictive), dict(densities)
    for number, name in enumerate(sorted(names)):
        count, *shape = densities[name].shape
        groups = places[name].reshape(math.prod(shape[1:]), -1)  # each has one density
        data, slope, floor = (x[:, groups] for x in (curves.data, curves.slope, curves.floor))
        precision = curves.precision[:, groups[:, :, None], groups[:, None, :]]
        key = jax.random.fold_in(job.key_for(REPORT, model.length + 1), number)
        keys = jax.random.split(key, data.shape[:2])
        each = jax.vmap(jax.vmap(partial(_one_reading, count), out_axes=1), out_axes=1)
        new, density = each(keys, _Curves(data, slope, precision, floor))
        densities[name] = density.reshape(count, *shape)
        if name in predictive:  # at a gap, the path went on from the draw that is there
            new = new.reshape(predictive[name].shape)
            predictive[name] = jnp.where(jnp.isnan(new), predictive[name], new)
    return predictive, densities


def _correctable(job: Job) -> frozenset[str]:
    """The sites that are fed back, if the job smooths a linear Gaussian model by Bayes' rule."""
    structure = job.model.structure
    plain = job.divergence.ordinary and job.noise is None and job.start is None
    if not (structure.read_again and job.smoothing and plain):
        return frozenset()
    try:
        if findings(with_latent_feedback(job.model).structure):
            return frozenset()
    except ModelError:
        return frozenset()
    return frozenset(s.name for s in structure.read_again if not scale_factor(structure, s))


def _curves(job: Job, model: StateSpaceModel) -> _Curves:
    """Those of each step. All that the data passes on to later steps is in the belief's mean."""
    solver, scoring, key = Kalman(), Scoring(job.divergence, None, None), job.key_for(INIT)

    def step(carry: Any, row: Any, change: Array | None = None) -> tuple[Any, Any]:
        (known, belief), (time, rows) = carry, row
        stage = moved = model.stage(time, known, rows)
        if change is not None:
            of_mean, of_data = jnp.split(change, [len(belief.mean)])
            data = stage.split(stage.data + of_data)
            given = {site.data: data[site.name] for site in stage.layout.observations}
            moved = replace(stage, known=stage.known | given)
            belief = belief._replace(mean=belief.mean + of_mean)
        belief, info = solver.step(key, belief, moved, scoring, False)
        noise = noise_variances(stage.observation_noise())
        floor = jnp.where(jnp.isinf(info.forecast.variance) & (noise > 0), _NO_PRECISION / noise, 0)
        kept = carry, stage.data, floor, info.diagnostics["log_predictive"]
        return (model.advance(stage), belief), kept

    def back(later: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], _Curves]:
        row, carry, data, floor = inputs

        def log_likelihood(change: Array) -> Array:
            """Of this step and all later ones."""
            (_, belief), (*_, score) = step(carry, row, change)
            shift = belief.mean - jax.lax.stop_gradient(belief.mean)
            return score + later[0] @ shift + shift @ later[1] @ shift / 2

        zero = jnp.zeros(size + len(data))
        slope, along = jax.linearize(jax.grad(log_likelihood), zero)
        curvature = jax.vmap(along)(jnp.eye(len(zero)))
        own = _Curves(data, slope[size:], -curvature[size:, size:], floor)
        return (slope[:size], curvature[:size, :size]), own

    belief = solver.init(key, model.origin(), False)[0]
    size, rows = len(belief.mean), (jnp.arange(model.length), model.series())
    records = scan(step, (model.start(), belief), rows, model.length)[1]
    last = jnp.zeros(size), jnp.zeros((size, size))
    return scan(back, last, (rows, *records[:3]), model.length, reverse=True)[1]


def _one_reading(count: int, key: Array, curves: _Curves) -> tuple[Array, Array]:
    """Draws of one vector given all else, and its log density. Both are NaN at a gap."""
    seen, (draw_key, dither_key) = ~jnp.isnan(curves.data), jax.random.split(key)
    root = jnp.linalg.cholesky(
        jnp.where(seen[:, None] & seen, curves.precision, jnp.eye(len(seen)))
    )
    white = solve_triangular(root, jnp.where(seen, curves.slope, 0.0), lower=True)
    density = jnp.sum(jnp.log(jnp.diag(root)) - (white**2 + seen * math.log(2 * math.pi)) / 2)
    determined = jnp.any(seen) & jnp.all(~seen | (jnp.diag(root) ** 2 > curves.floor))
    noise = white[:, None] + jax.random.normal(draw_key, (len(seen), count))
    new = curves.data + solve_triangular(root.T, noise).T
    density += _DITHER * jax.random.uniform(dither_key, (count,))
    return jnp.where(determined, new, jnp.nan), jnp.where(determined, density, jnp.nan)
