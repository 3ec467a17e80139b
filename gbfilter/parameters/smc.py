"""Adaptive tempered sequential Monte Carlo over the parameters, with the evidence."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from gbfilter.data.arguments import Arguments
from gbfilter.diagnostics.results.building import method_of
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.errors import ModelError, require_count, warn
from gbfilter.filter import Filter
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.parameters.objective.posterior import Posterior, host_seed, seed_of
from gbfilter.parameters.sampling.bridge import TARGET_ESS, Bridge, effective_share, resampled
from gbfilter.parameters.sampling.chains import Point
from gbfilter.parameters.sampling.particle_count import check_noise, with_enough_particles
from gbfilter.parameters.sampling.population import Filters, Population, reweighted
from gbfilter.parameters.sampling.reporting import Completion, parameters_alone, report
from gbfilter.parameters.sampling.sampler import Sampler
from gbfilter.runtime.precision import compute, working_precision
from gbfilter.runtime.random_keys import check_key, numpy_generator
from gbfilter.solvers.laplace.solver import Laplace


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

    _filters: Filters | None = None
    """Those of the last update, from which the next one goes on."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_filters": None}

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
            points = compute(_from_prior, draw, jax.random.split(start_key, (2, self._count)))
            population = self._tempered(posterior, stage_key, points)
            return self._fit(
                posterior, population, path_key, self._checked(posterior, population, path_key)
            )

    def update(self, rng_key: Array, fit: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Bring a fit up to date with new rows of data (Chopin, 2002).

        The particles are reweighted by the new rows, and moved only when their weights have
        degenerated. With `keep=[]` on the filter, an update without a move costs only the new rows.
        Otherwise the states' paths are drawn again too.

        Args:
            rng_key: A JAX random key.
            fit: What `run` or `update` returned for the first rows. It may have been read from a
                NetCDF file.
            *args: The model's arguments, with the whole series so far.
            **kwargs: The model's keyword arguments.

        Returns:
            The fit of the whole series, as from `run`.

        Raises:
            DataError: If the rows that were fitted have changed.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
            >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
            >>> sampler = gb.SMC(gb.Filter(model, keep=[]), 200)
            >>> sampler.update(key, sampler.run(key, y[:4]), y).posterior["noise"].shape
            (1, 200)
        """
        check_key(rng_key)
        with working_precision():
            arguments = prepare(self._setup, args, kwargs)
            old = Population.of(fit, arguments)
            if (posterior := self._like(fit, old, arguments)) is None:
                return self.run(rng_key, *args, **kwargs)
            old, gains, self._filters = reweighted(old, posterior, self._filters)
            rng, (stage_key, path_key) = numpy_generator(rng_key), jax.random.split(rng_key)
            log_weights, attrs = old.log_weights + gains, dict[str, Any]()
            if effective_share(log_weights) >= TARGET_ESS:
                total = logsumexp(log_weights)
                population = old._replace(
                    log_weights=log_weights - total,
                    log_densities=old.log_densities + gains,
                    log_evidence=old.log_evidence + total,
                    steps=posterior.example.model.length,
                )
            else:
                chosen = resampled(rng, old.log_weights)
                points = jax.tree.map(lambda x: x[chosen], old.points)
                population = self._tempered(posterior, stage_key, points, old.steps)
                before = old.log_evidence + logsumexp(old.log_weights)
                population = population._replace(log_evidence=before + population.log_evidence)
                attrs = self._checked(posterior, population, path_key)
            return self._fit(posterior, population, path_key, attrs, fit.posterior.attrs)

    def _like(self, fit: Any, population: Population, arguments: Arguments) -> Posterior | None:
        """The posterior of new arguments, under the solver that a fit had.

        There is none at the first gap of a model that needed no filter, whose parameters then
        change.
        """
        setup = self._setup
        if setup.solver is None and fit.posterior.attrs["method"].startswith("Laplace"):
            setup = replace(setup, solver=Laplace())
        posterior = replace(
            Posterior.of(setup, arguments), allows_matrices=False, always_padded=True
        )
        if setup.solver is None and population.filter_size:
            solver = posterior.example.solver._with(num_particles=population.filter_size)
            posterior = posterior.with_solver(solver)
        if (
            fit.posterior.attrs["method"].startswith("Direct")
            and posterior.example.model.structure.gaps
        ):
            return None
        size = population.points.position.shape[1]
        if (size, fit.posterior.attrs["method"]) != (posterior.size, method_of(posterior.example)):
            raise ModelError(
                f"The fit has {size} parameters and used {fit.posterior.attrs['method']}, and this "
                f"sampler has {posterior.size} and uses {method_of(posterior.example)}. Update it "
                "with the model and the filter that made it."
            )
        return posterior

    def _checked(self, posterior: Posterior, population: Population, key: Array) -> dict[str, Any]:
        """Warn of particles that have not moved well, and return what was measured."""
        positions = population.points.position
        if (distinct := len(np.unique(positions, axis=0))) < len(positions) / 2:
            warn(
                f"Only {distinct} of SMC's {len(positions)} draws differ, so the posterior and "
                "the evidence are unreliable. Raise `num_moves` or `num_particles`."
            )
        if not posterior.example.solver.noisy_likelihood:
            return {}
        return {"log_likelihood_std": check_noise(posterior, np.median(positions, axis=0), key)}

    def _fit(
        self,
        posterior: Posterior,
        population: Population,
        key: Array,
        attrs: dict[str, Any],
        earlier: Mapping[str, Any] | None = None,
    ) -> Any:
        """ArviZ data of equally weighted draws, which also holds the weighted particles."""
        chosen = resampled(numpy_generator(key), population.log_weights)
        points = jax.tree.map(lambda x: x[None, chosen], population.points)
        arrays, own = population.stored(posterior.arguments)
        attrs = attrs | own | {"sampler": "tempered SMC", "log_evidence": population.log_evidence}
        if earlier is None or posterior.setup.keep != frozenset() or "pareto_k" in earlier:
            return report(Completion(posterior, (1, len(chosen))), key, points, {}, attrs, arrays)
        return parameters_alone(posterior, points.position, {**earlier, **attrs}, arrays)

    def _tempered(
        self, posterior: Posterior, key: Array, points: Point, known: int | None = None
    ) -> Population:
        """Move from the prior, or from the posterior of the first `known` steps, to that of all."""
        example, terms, moves = posterior.example, posterior.terms, 10 + 5 * posterior.size
        bridge, steps, count = Bridge(None, terms), example.model.length, len(points.position)
        if known is not None:  # the particles start near their target, and need fewer moves
            bridge, moves = Bridge(terms.until(known), terms.until(steps)), moves // 2
        elif not example.solver.noisy_likelihood:  # an ensemble's likelihood is then smooth
            points = points._replace(seed=np.full(count, host_seed(key)))
        if found := bridge.cross(numpy_generator(key), points, self._moves or moves, self._show):
            points, densities, evidence = found
            equal, size = np.full(count, -np.log(count)), example.solver.belief_sample_size
            return Population(points, equal, densities, evidence, steps, size)
        posterior.review(np.asarray(points.position[0]))
        raise ModelError(
            "SMC could not get from the prior to the posterior. Give the parameters priors that "
            "cover the data and are less vague, or use gb.MCMC."
        )


@jax.jit
def _from_prior(draw: TracedFunction, keys: Array) -> Point:
    positions = jnp.nan_to_num(jax.vmap(draw)(keys[0]), posinf=700, neginf=-700)
    return Point(positions, jax.vmap(seed_of)(keys[1]))
