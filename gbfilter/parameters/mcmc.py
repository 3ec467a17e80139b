"""Markov chains over the parameters, with the states filled in afterwards."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.diagnostics import split_gelman_rubin

from gbfilter.errors import require_count, warn
from gbfilter.filter import Filter
from gbfilter.parameters.objective.positions import CANDIDATES
from gbfilter.parameters.objective.posterior import Posterior, host_seed
from gbfilter.parameters.sampling import chains
from gbfilter.parameters.sampling.independence import independence_chains
from gbfilter.parameters.sampling.particle_count import at_each, check_noise, with_enough_particles
from gbfilter.parameters.sampling.reporting import Completion, report
from gbfilter.parameters.sampling.sampler import Sampler
from gbfilter.runtime.parallel import calls_made, in_parallel, in_threads, together
from gbfilter.runtime.precision import working_precision
from gbfilter.runtime.progress import progress_bar
from gbfilter.runtime.random_keys import as_keys, check_key, split_on_host
from gbfilter.solvers.laplace.solver import Laplace

_WORST_R_HAT, _MOST_DIVERGENT = 1.1, 0.01


class MCMC(Sampler):
    """Sample the posterior of the parameters by Markov chains, with a path for each draw.

    The states are integrated out by a filter. A smooth likelihood gets NUTS, and a particle
    filter's estimate gets particle-marginal Metropolis–Hastings. A Laplace likelihood with few
    parameters gets independent proposals, if a Student-t fits its posterior.

    Args:
        model: A NumPyro program with a prior on each parameter. Pass a `Filter` instead to choose
            the solver, the divergence, the noise rule or `params` that stay fixed.
        num_warmup: The draws of each chain that tune the sampler and are dropped.
        num_samples: The draws of each chain that are kept.
        num_chains: The number of chains, which share the machine's cores.
        target_accept_prob: NUTS takes smaller steps as this nears 1.
        progress_bar: Whether to show a progress bar. By default one is shown in a terminal or a
            notebook.

    References:
        Andrieu, Doucet and Holenstein (2010).

    Examples:
        >>> import jax, numpyro.distributions as dist, gbfilter as gb
        >>> from functools import partial
        >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
        >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
        >>> sampler = gb.MCMC(model, num_warmup=200, num_samples=200, num_chains=2)
        >>> sampler.run(key, y).posterior["noise"].shape
        (2, 200)
    """

    def __init__(
        self,
        model: Filter | Callable[..., Any],
        num_warmup: int = 500,
        num_samples: int = 1000,
        num_chains: int = 4,
        *,
        target_accept_prob: float = 0.8,
        progress_bar: bool | None = None,
    ) -> None:
        super().__init__(model, progress_bar)
        self._warmup = require_count("MCMC", "num_warmup", num_warmup)
        self._samples = require_count("MCMC", "num_samples", num_samples)
        self._chains = require_count("MCMC", "num_chains", num_chains)
        if not 0 < target_accept_prob < 1:
            raise ValueError(
                f"MCMC's `target_accept_prob` must be between 0 and 1; got {target_accept_prob!r}."
            )
        self._target = float(target_accept_prob)

    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Sample the posterior, given data.

        Args:
            rng_key: A JAX random key.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            ArviZ data, whose `posterior` holds the parameters and a path of the states for each
            draw.

        Raises:
            ModelError: If the model has no parameter to fit, or its density is zero at every
                starting point.
            DataError: If the data cannot be used.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
            >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
            >>> sampler = gb.MCMC(model, num_warmup=200, num_samples=200, num_chains=2)
            >>> sampler.run(key, y).posterior["level"].shape
            (2, 200, 5)
        """
        check_key(rng_key)
        with working_precision():
            start_key, chain_key, path_key = map(as_keys, split_on_host(rng_key, (3,)))
            posterior = with_enough_particles(self._posterior(start_key, args, kwargs), start_key)
            completion = Completion(posterior, (self._chains, self._samples))
            (sampler, points, statistics), _ = together(
                partial(self._draws, posterior, start_key, chain_key), completion.compile
            )
            attrs: dict[str, Any] = {"sampler": sampler}
            if not posterior.has_gradient:
                middle = np.median(points.position, axis=(0, 1))
                attrs["log_likelihood_std"] = check_noise(posterior, middle, path_key)
            _check_chains(points.position, statistics)
            return report(completion, path_key, points, statistics, attrs)

    def _draws(self, posterior: Posterior, start_key: Array, key: Array) -> tuple[Any, ...]:
        """The name of the sampler that suits, its points and their statistics."""
        candidates = posterior.positions.candidates(start_key)
        scores = at_each(posterior.terms, candidates, start_key)
        starts, smooth = posterior.best(candidates, scores, self._chains), posterior.has_gradient
        if smooth and isinstance(posterior.example.solver, Laplace):
            found = self._independent(posterior, key, starts[0])
            if found:
                return "independence Metropolis", *found
        sampler = "NUTS" if smooth else "particle-marginal Metropolis"
        return sampler, *self._sample(posterior, key, starts, smooth)

    def _independent(self, posterior: Posterior, key: Array, start: np.ndarray) -> Any:
        in_one_batch = partial(at_each, posterior.terms, key=key)

        def log_density(positions: np.ndarray) -> np.ndarray:
            # In batches the size of the candidates, for which it is compiled already.
            batches = np.resize(
                positions, (-(-len(positions) // CANDIDATES), CANDIDATES, len(start))
            )
            return np.concatenate(list(in_threads(in_one_batch, batches)))[: len(positions)]

        seed = host_seed(key)
        found = independence_chains(log_density, start, int(seed), self._chains, self._samples)
        return found and (chains.Point(found[0], np.full(found[0].shape[:2], seed)), found[1])

    def _sample(self, posterior: Posterior, key: Array, starts: np.ndarray, smooth: bool) -> Any:
        keys, seed = split_on_host(key, (self._chains + 1,))[1:], host_seed(key)
        sampler, settings = (chains.nuts, [self._target]) if smooth else (chains.metropolis, [])
        with progress_bar(
            calls_made(self._chains) * (self._warmup + self._samples), self._show, "draw"
        ) as ticket:
            terms = posterior.terms
            calls = [
                (terms, key, chains.Point(start, seed), *settings, ticket)
                for key, start in zip(keys, starts, strict=True)
            ]
            found = in_parallel(sampler, calls, warmup=self._warmup, samples=self._samples)
        return jax.tree.map(lambda *x: np.stack(x), *found)


def _check_chains(positions: np.ndarray, statistics: dict[str, np.ndarray]) -> None:
    if (share := np.mean(statistics.get("diverging", False))) > _MOST_DIVERGENT:
        warn(
            f"{share:.0%} of the draws diverged, so the posterior may be biased. Raise "
            "`target_accept_prob`, or give the parameters tighter priors."
        )
    if positions.shape[1] >= 4:
        r_hat = np.max(np.nan_to_num(split_gelman_rubin(positions), nan=np.inf, posinf=np.inf))
        if r_hat > _WORST_R_HAT:
            warn(
                f"The chains have not mixed: the largest R-hat is {r_hat:.2f}. Raise `num_warmup` "
                "and `num_samples`, or use gb.SMC if the posterior has several modes."
            )
