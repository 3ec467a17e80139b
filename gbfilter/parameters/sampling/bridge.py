"""Take particles from one posterior to the next by adaptive tempering (Del Moral and others, 2006).

The first is the prior, or the posterior of fewer steps. Each stage goes as far as leaves half the
effective sample size, resamples, and moves every particle by Metropolis steps.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from gbfilter.parameters.objective.posterior import LogPosterior, seed_of
from gbfilter.parameters.sampling.chains import Point
from gbfilter.runtime.parallel import in_parallel
from gbfilter.runtime.progress import counted
from gbfilter.runtime.random_keys import as_keys

TARGET_ESS = 0.5
_MOST_STAGES, _CHUNKS = 200, 8


def effective_share(log_weights: np.ndarray) -> float:
    """The effective sample size as a share of the particles; 0 if none has any weight."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    return float(1 / np.sum(softmax(log_weights) ** 2) / len(log_weights))


def resampled(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """Systematic resampling. Equal weights keep every particle."""
    ends = np.cumsum(softmax(log_weights))
    return np.searchsorted(ends, (np.arange(len(ends)) + rng.uniform(0.01, 0.99)) / len(ends))


class Bridge(NamedTuple):
    """The way to the posterior `after`, from the one `before` or else from the prior."""

    before: LogPosterior | None
    after: LogPosterior

    def cross(
        self, rng: np.random.Generator, points: Point, moves: int, show: bool
    ) -> tuple[Point, np.ndarray, float] | None:
        """From equally weighted points: new ones, their log densities, and the evidence gained."""
        share, evidence, size = 0.0, 0.0, points.position.shape[1]
        points, ends = self._moved(rng, points, 0.5, np.eye(size), 0)
        for _ in counted(range(_MOST_STAGES), None, show, "stage"):
            with np.errstate(invalid="ignore"):
                gains = np.nan_to_num(ends[:, 1] - ends[:, 0], nan=-np.inf, neginf=-np.inf)
            if not np.isfinite(gains.max()):
                break
            step = _longest_step(gains, 1 - share)
            share = 1.0 if step == 1 - share else share + step
            evidence += logsumexp(step * gains) - np.log(len(gains))
            chosen = resampled(rng, step * gains)
            points = Point(points.position[chosen], points.seed[chosen])
            values, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.position.T)))
            points, ends = self._moved(rng, points, share, axes * np.sqrt(np.abs(values)), moves)
            if share == 1:
                return points, ends[:, 1], evidence
        return None

    def _moved(
        self, rng: np.random.Generator, points: Point, share: float, root: np.ndarray, moves: int
    ) -> tuple[Point, np.ndarray]:
        """The points after some moves, and their log densities at both ends of the bridge."""
        count = len(points.position)
        rows = np.resize(np.arange(count), (_CHUNKS, -(-count // _CHUNKS)))
        keys = rng.integers(2**32, size=(*rows.shape, 2), dtype=np.uint32)
        settings = np.float64(share), root, np.int32(moves)
        calls = [
            (self, Point(*(x[own] for x in points)), key, *settings)
            for own, key in zip(rows, keys, strict=True)
        ]
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *in_parallel(_move_each, calls))


def _longest_step(gains: np.ndarray, left: float) -> float:
    """The largest power, up to `left`, at which these gains leave enough of the possible points."""
    gains = gains[np.isfinite(gains)]
    gains = np.maximum(gains - gains.max(), -1e100)

    def surplus(log_step: float) -> float:
        return effective_share(np.exp(log_step) * gains) - TARGET_ESS

    return (
        left if surplus(np.log(left)) >= 0 else float(np.exp(brentq(surplus, -300, np.log(left))))
    )


@jax.jit
def _move_each(
    bridge: Bridge, points: Point, keys: Array, share: Array, root: Array, moves: Array
) -> tuple[Point, Array]:
    is_noisy = bridge.after.job.solver.noisy_likelihood

    def at_ends(point: Point) -> Array:
        prior, jacobian, likelihood = bridge.after(*point)
        known = 0.0
        if (before := bridge.before) is not None:
            known = lax.cond(share < 1, lambda: before(*point).likelihood, lambda: 0.0)
        return prior + jacobian + jnp.stack([known, likelihood])

    def height(ends: Array) -> Array:
        return share * ends[1] + jnp.where(share < 1, (1 - share) * ends[0], 0.0)

    def one(row: tuple[Point, Array]) -> tuple[Point, Array]:
        start, key = row

        def move(number: Array, now: tuple[Point, Array]) -> tuple[Point, Array]:
            """The first pass only evaluates the start, so the filter is compiled once."""
            scale_key, step_key, seed_key, coin_key = jax.random.split(
                jax.random.fold_in(as_keys(key), number), 4
            )
            # Some steps are short, for a posterior with separate modes.
            scale = 2.38 / len(root) ** 0.5 * jnp.exp(-jax.random.exponential(scale_key) / 2)
            step = (number > 0) * scale * root @ jax.random.normal(step_key, (len(root),))
            seed = jnp.where(is_noisy & (number > 0), seed_of(seed_key), start.seed)
            ends = at_ends(point := Point(now[0].position + step, seed))
            accepted = (number == 0) | (
                jax.random.exponential(coin_key) > height(now[1]) - height(ends)
            )
            return jax.tree.map(partial(jnp.where, accepted), (point, ends), now)

        return lax.fori_loop(0, moves + 1, move, (start, jnp.zeros(2)))

    return lax.map(one, (points, keys)) if is_noisy else jax.vmap(one)((points, keys))
