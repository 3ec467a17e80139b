"""One Markov chain: NUTS on a smooth likelihood, or Metropolis–Hastings on an estimated one."""

from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.numerics.gradients import with_fast_gradient
from gbfilter.parameters.objective.posterior import LogPosterior, seed_of
from gbfilter.runtime.progress import count_one
from gbfilter.runtime.random_keys import as_keys

# A dense mass matrix needs many more warm-up draws than it has rows.
_DENSE = 10
# An estimated likelihood lowers the best acceptance rate below the usual 0.234.
_ACCEPTANCE = 0.2


class Point(NamedTuple):
    """A position, and the seed of the filter's random numbers there.

    With the seed as part of the state, a particle filter's estimate is a fixed function of it. An
    ordinary sampler that proposes a fresh seed is then particle-marginal (Andrieu and others,
    2010).
    """

    position: Any
    seed: Any


def blackjax() -> Any:
    """The module. Importing it starts JAX's backend and so fixes the devices, hence the delay."""
    with jax.ensure_compile_time_eval():  # it makes arrays, which must not belong to a trace
        return import_module("blackjax")


def log_density(terms: LogPosterior, point: Point) -> Array:
    """The log posterior of the unconstrained position."""
    return sum(terms(*point), jnp.zeros(()))


def random_walk_step(key: Array, state: Any, density: Any, root: Array) -> tuple[Any, Any]:
    """A Metropolis step with covariance `root · rootᵀ` and a fresh seed."""

    def propose(key: Array, point: Point) -> Point:
        move_key, seed_key = jax.random.split(key)
        move = root @ jax.random.normal(move_key, point.position.shape)
        return Point(point.position + move, seed_of(seed_key))

    return blackjax().mcmc.random_walk.build_rmh()(key, state, density, propose)


@partial(jax.jit, static_argnames=("warmup", "samples"))
def nuts(
    terms: LogPosterior,
    key: Array,
    start: Point,
    target: float,
    ticket: Any,
    *,
    warmup: int,
    samples: int,
) -> tuple[Point, dict[str, Array]]:
    """The draws and their statistics. The seed stays as it is, so the likelihood is smooth."""

    def density(position: Array) -> Array:
        return log_density(terms, Point(position, start.seed))

    if not terms.by_matrices:  # which has only a reverse derivative
        density = with_fast_gradient(density)  # type: ignore[assignment]
    warmup_key, sample_key = jax.random.split(as_keys(key))
    adaptation = blackjax().window_adaptation(
        blackjax().nuts,
        density,
        is_mass_matrix_diagonal=len(start.position) > min(_DENSE, warmup // 40),
        initial_step_size=0.1,
        target_acceptance_rate=target,
        adaptation_info_fn=lambda *_: count_one(ticket),
    )
    (state, tuned), _ = adaptation.run(warmup_key, start.position, warmup)
    kernel = blackjax().nuts(density, **tuned)

    def draw(state: Any, key: Array) -> tuple[Any, Any]:
        state, info = kernel.step(key, state)
        count_one(ticket)
        statistics = {
            "lp": state.logdensity,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
            "acceptance_rate": info.acceptance_rate,
            "step_size": tuned["step_size"],
        }
        return state, (Point(state.position, start.seed), statistics)

    return lax.scan(draw, state, jax.random.split(sample_key, samples))[1]


@partial(jax.jit, static_argnames=("warmup", "samples"))
def metropolis(
    terms: LogPosterior, key: Array, start: Point, ticket: Any, *, warmup: int, samples: int
) -> tuple[Point, dict[str, Array]]:
    """Adaptive Metropolis, which learns its proposal during warm-up only.

    The covariance forgets the way in from the start. A scale, held to a narrow range so that a
    noisy likelihood cannot shrink the steps to nothing, steers the acceptance rate.
    """
    size, density = len(start.position), partial(log_density, terms)

    def draw(carry: Any, row: Any) -> tuple[Any, Any]:
        (state, mean, covariance, log_scale), (index, key) = carry, row
        root = 2.38 / size**0.5 * jnp.exp(log_scale) * jnp.linalg.cholesky(covariance)
        state, info = random_walk_step(key, state, density, root)
        count_one(ticket)
        rate = jnp.where(index < warmup, 3 / (index + 10 * size + 20), 0.0)
        miss = state.position.position - mean
        covariance += rate * (jnp.outer(miss, miss) - covariance)
        log_scale += jnp.sqrt(rate) * (info.acceptance_rate - _ACCEPTANCE)
        statistics = {"lp": state.logdensity, "acceptance_rate": info.acceptance_rate}
        carry = (state, mean + rate * miss, covariance, jnp.clip(log_scale, -0.7, 1))
        return carry, (state.position, statistics)

    first = (
        blackjax().mcmc.random_walk.init(start, density),
        start.position,
        0.1 * jnp.eye(size),
        jnp.zeros(()),
    )
    rows = (jnp.arange(warmup + samples), jax.random.split(as_keys(key), warmup + samples))
    return jax.tree.map(lambda x: x[warmup:], lax.scan(draw, first, rows)[1])
