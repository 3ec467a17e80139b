"""What the samplers share: the choice of a likelihood, and forecasts from their draws."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from gbfilter.diagnostics.results.result import Result
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.errors import ModelError
from gbfilter.filter import Filter
from gbfilter.parameters.marginal import setup_of
from gbfilter.parameters.objective.free_sites import with_laplace
from gbfilter.parameters.objective.positions import CANDIDATES
from gbfilter.parameters.objective.posterior import Posterior
from gbfilter.parameters.sampling.forecasts import pooled_forecast
from gbfilter.parameters.sampling.laplace_fits import is_log_concave
from gbfilter.parameters.sampling.particle_count import at_each
from gbfilter.runtime.progress import wanted
from gbfilter.runtime.random_keys import check_key
from gbfilter.solvers.laplace.solver import Laplace

_FORECAST_DRAWS = 200


class Sampler:
    """The base of `MCMC` and `SMC`."""

    def __init__(self, model: Filter | Callable[..., Any], progress_bar: bool | None) -> None:
        self._setup = setup_of(model)
        self._show = wanted(self._setup.progress_bar if progress_bar is None else progress_bar)

    def _posterior(self, key: Array, args: Any, kwargs: Any) -> Posterior:
        """Under the Laplace approximation if it suits, and else under the filter's own solver."""
        arguments = prepare(self._setup, args, kwargs)
        if (setup := with_laplace(self._setup, arguments)) is not self._setup:
            with suppress(ModelError):  # it may leave nothing to fit
                if is_log_concave(posterior := Posterior.of(setup, arguments), key):
                    return posterior
        posterior = Posterior.of(self._setup, arguments)
        if posterior.terms.by_matrices:  # a sampler cannot change filters as it goes
            scores = at_each(posterior.terms, posterior.positions.candidates(key), key)
            if not np.isfinite(scores[: CANDIDATES // 2]).all():  # the draws from the prior
                return replace(posterior, allows_matrices=False)
        return posterior

    def forecast(
        self, rng_key: Array, steps: int, fit: Any, /, *args: Any, **kwargs: Any
    ) -> Result:
        """Forecast with the uncertainty of the parameters, by averaging over 200 of their draws.

        Args:
            rng_key: A JAX random key.
            steps: How many steps to forecast.
            fit: What `run` returned.
            *args: The model's arguments, as for `Filter.forecast`.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Result` for the steps after the data.

        Raises:
            TypeError: If `fit` is not the result of `run`.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
            >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
            >>> sampler = gb.MCMC(model, num_warmup=200, num_samples=200, num_chains=2)
            >>> fit = sampler.run(key, y)
            >>> sampler.forecast(key, 3, fit, y).mean["y"].shape
            (3,)
        """
        check_key(rng_key)
        if "parameters" not in getattr(getattr(fit, "posterior", None), "attrs", ()):
            raise TypeError(
                "`forecast` takes the result of `run` after the number of steps, as in "
                f"`sampler.forecast(key, 12, fit, y)`; got {type(fit).__name__}."
            )
        renamed = json.loads(fit.posterior.attrs.get("renamed", "{}"))
        draws = {
            name: fit.posterior[renamed.get(name, name)].values
            for name in json.loads(fit.posterior.attrs["parameters"])
        }
        draws = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
        total = len(next(iter(draws.values())))
        rows = np.linspace(0, total - 1, min(total, _FORECAST_DRAWS)).astype(int)
        columns = json.loads(fit.posterior.attrs.get("columns", "{}"))
        labels = self._setup.labels._replace(columns={k: tuple(x) for k, x in columns.items()})
        setup = replace(self._setup, labels=labels)
        if setup.solver is None and fit.posterior.attrs["method"].startswith("Laplace"):
            setup = replace(setup, solver=Laplace())
        return pooled_forecast(
            setup, rng_key, steps, {k: x[rows] for k, x in draws.items()}, args, kwargs
        )
