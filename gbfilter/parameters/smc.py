"""Adaptive tempered sequential Monte Carlo over the parameters, with the evidence."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.errors import ModelError, require_count, warn
from gbfilter.filter import Filter
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.numerics.roots import compress
from gbfilter.parameters.objective.posterior import LogPosterior, Posterior, host_seed, seed_of
from gbfilter.parameters.sampling.chains import Point, blackjax, random_walk_step
from gbfilter.parameters.sampling.particle_count import check_noise, with_enough_particles
from gbfilter.parameters.sampling.reporting import Completion, report
from gbfilter.parameters.sampling.sampler import Sampler
from gbfilter.runtime.precision import compute, working_precision
from gbfilter.runtime.progress import counted
from gbfilter.runtime.random_keys import check_key

_TARGET_ESS, _MOST_STAGES = 0.5, 200
# It stands for a likelihood of zero, which tempering would turn into 0 × ∞.
_FLOOR = -1e20


class SMC(Sampler):
    """Sample the parameters by tempered sequential Monte Carlo, and estimate the evidence.

    It suits a posterior with several modes, and the comparison of models. Every prior must be
    proper.

    Args:
        model: A NumPyro program with a prior on each parameter. Pass a `Filter` instead to choose
            the solver, the divergence, the noise rule or `params` that stay fixed.
        num_particles: The number of draws.
        num_moves: The number of Metropolis steps at each temperature. By default it is 10, plus 5
            for each parameter.
        progress_bar: Whether to show a progress bar. By default one is shown in a terminal or a
            notebook.

    Examples:
        >>> import jax, numpyro.distributions as dist, gbfilter as gb
        >>> from functools import partial
        >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
        >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
        >>> gb.SMC(model, 200).run(key, y).posterior["noise"].shape
        (1, 200)
    """

    def __init__(
        self,
        model: Filter | Callable[..., Any],
        num_particles: int = 1000,
        *,
        num_moves: int | None = None,
        progress_bar: bool | None = None,
    ) -> None:
        super().__init__(model, progress_bar)
        self._count = require_count("SMC", "num_particles", num_particles, 2)
        self._moves = None if num_moves is None else require_count("SMC", "num_moves", num_moves)

    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Sample the posterior, given data.

        Args:
            rng_key: A JAX random key.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            ArviZ data with one chain. Its `posterior.attrs["log_evidence"]` is the log marginal
            likelihood.

        Raises:
            ModelError: If there is no parameter to fit, or a prior cannot be sampled or is far from
                the data.
            DataError: If the data cannot be used.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
            >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
            >>> round(gb.SMC(model, 200).run(key, y).posterior.attrs["log_evidence"])
            -13
        """
        check_key(rng_key)
        with working_precision():
            start_key, stage_key, path_key = jax.random.split(rng_key, 3)
            posterior = self._posterior(start_key, args, kwargs)
            draw = trace_function(partial(posterior.positions.draw, fallback=False), start_key)
            posterior = with_enough_particles(posterior, start_key)
            points = _from_prior(draw, jax.random.split(start_key, (2, self._count)))
            points, evidence = self._temper(posterior, stage_key, points)
            attrs: dict[str, Any] = {"sampler": "tempered SMC", "log_evidence": evidence}
            if posterior.example.solver.noisy_likelihood:
                middle = np.median(points.position, axis=0)
                attrs["log_likelihood_std"] = check_noise(posterior, middle, path_key)
            if (distinct := len(np.unique(points.position, axis=0))) < self._count / 2:
                warn(
                    f"Only {distinct} of SMC's {self._count} draws differ, so the posterior and "
                    "the evidence are unreliable. Raise `num_moves` or `num_particles`."
                )
            completion = Completion(posterior, (1, self._count))
            return report(completion, path_key, jax.tree.map(lambda x: x[None], points), {}, attrs)

    def _temper(self, posterior: Posterior, key: Array, points: Point) -> tuple[Point, float]:
        moves, state, evidence = (
            self._moves or 10 + 5 * posterior.size,
            blackjax().smc.tempered.init(points),
            0.0,
        )
        state = state._replace(tempering_param=np.float64(0))
        noisy = posterior.example.solver.noisy_likelihood
        seed = None if noisy else host_seed(key)
        for stage in counted(range(_MOST_STAGES), None, self._show, "stage"):
            arrived = state.tempering_param >= 1 - 1e-12  # one more stage evens out the weights
            state, increment = compute(
                _stage, posterior.terms, jax.random.fold_in(key, stage), state, seed, moves=moves
            )
            evidence += float(increment)
            if evidence < _FLOOR / 1e3:
                break
            if arrived:
                return state.particles, evidence
        posterior.review(np.asarray(points.position[0]))
        raise ModelError(
            "SMC could not get from the prior to the posterior. Give the parameters priors that "
            "cover the data and are less vague, or use gb.MCMC."
        )


@jax.jit
def _from_prior(draw: TracedFunction, keys: Array) -> Point:
    positions = jnp.nan_to_num(jax.vmap(draw)(keys[0]), posinf=700, neginf=-700)
    return Point(positions, jax.vmap(seed_of)(keys[1]))


@partial(jax.jit, static_argnames="moves")
def _stage(
    terms: LogPosterior, key: Array, state: Any, seed: Array | None, moves: int
) -> tuple[Any, Array]:
    """Resample, move and raise the temperature. A `seed` stands in for every particle's own."""

    def at(point: Point) -> Any:
        return terms(point.position, point.seed if seed is None else seed)

    positions, weights = state.particles.position, state.weights
    size = positions.shape[1]
    root = compress((positions - weights @ positions).T * jnp.sqrt(weights), size).loadings

    def move(key: Array, state: Any, density: Any) -> Any:
        scale_key, step_key = jax.random.split(key)  # short steps too, for separate modes
        scale = 2.38 / size**0.5 * jnp.exp(-jax.random.exponential(scale_key) / 2)
        return random_walk_step(step_key, state, density, scale * root)

    smc = blackjax().adaptive_tempered_smc(
        lambda point: at(point).prior + at(point).jacobian,
        lambda point: jnp.maximum(at(point).likelihood, _FLOOR),
        move,
        blackjax().mcmc.random_walk.init,
        {},
        blackjax().smc.resampling.systematic,
        _TARGET_ESS,
        num_mcmc_steps=moves,
    )
    state, info = smc.step(key, state)
    return state, info.log_likelihood_increment
