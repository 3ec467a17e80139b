"""The most probable parameters."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from gbfilter.diagnostics.results.by_series import TableResults
from gbfilter.diagnostics.results.lazy import Lazy
from gbfilter.diagnostics.results.result import Result
from gbfilter.engine.passes import matrices
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.errors import quoted, require_count, warn
from gbfilter.filter import Filter
from gbfilter.graph.on_host import interpreted
from gbfilter.many_series import ManyCall
from gbfilter.parameters.estimates.estimate import Estimate
from gbfilter.parameters.estimates.estimate_building import estimate_at
from gbfilter.parameters.estimates.many import Estimates
from gbfilter.parameters.estimates.without_gradient import fit_without_gradient
from gbfilter.parameters.marginal import setup_of
from gbfilter.parameters.objective.free_sites import warn_of_laplace, with_laplace
from gbfilter.parameters.objective.posterior import Posterior, host_seed
from gbfilter.parameters.optimiser.loss import Loss
from gbfilter.parameters.optimiser.search import (
    NEARLY_SINGULAR,
    NEGLIGIBLE,
    Search,
    scaled_eigenvectors,
)
from gbfilter.parameters.sampling.forecasts import forecast_after_fit
from gbfilter.runtime.parallel import together
from gbfilter.runtime.precision import working_precision
from gbfilter.runtime.random_keys import check_key
from gbfilter.solvers.fit_scores import is_robust

# Parameters are confounded if the Hessian, scaled to a unit diagonal, has an eigenvalue below this.
_SINGULAR = 1e-6
# A curvature below this may be rounding alone.
_ROUNDING = 1e-10


class _Optimum(NamedTuple):
    loss: Loss
    position: np.ndarray
    hessian: np.ndarray
    converged: bool
    readings: int
    """The number of observed entries."""


class MAP:
    """Find the most probable parameters, or those of maximum likelihood.

    The states are integrated out by a filter, and BFGS maximises the density in the parameters'
    own units. If the filter has particles, a search that needs no gradient and averages out their
    noise takes the place of BFGS.

    Args:
        model: A NumPyro program with a prior on each parameter. Pass a `Filter` instead to choose
            the solver, the divergence, the noise rule or `params` that stay fixed.
        use_prior: `False` gives maximum likelihood, for which a prior says only which values are
            allowed.
        num_starts: The most searches to make, from the best of 64 scattered points. If the first
            half of them agree, and are at least two, the rest are skipped.
        max_iterations: The most iterations in each search.

    Examples:
        >>> import jax, numpyro.distributions as dist, gbfilter as gb
        >>> from functools import partial
        >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
        >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
        >>> params = gb.MAP(model).run(key, y)
        >>> result = gb.Filter(model, params=params).smooth(key, y)
        >>> print(params["noise"].round(1))
        1.6
    """

    def __init__(
        self,
        model: Filter | Callable[..., Any],
        use_prior: bool = True,
        *,
        num_starts: int = 6,
        max_iterations: int = 500,
    ) -> None:
        self._setup, self._use_prior = setup_of(model), bool(use_prior)
        self._num_starts = require_count("MAP", "num_starts", num_starts)
        self._max_iterations = require_count("MAP", "max_iterations", max_iterations)

    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Estimate:
        """Fit the parameters to data.

        Args:
            rng_key: A JAX random key, for the starting points.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            An `Estimate`: a dict to pass as `params=`, which includes any that were already fixed.
            It also has `summary()`, `log_likelihood`, `aic` and `bic`.

        Raises:
            ModelError: If there is no parameter to fit.
            DataError: If the data cannot be used.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
            >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
            >>> list(gb.MAP(model, use_prior=False).run(key, y))
            ['noise']
        """
        check_key(rng_key)
        estimate, chose_laplace = self._fit(self._setup, rng_key, args, kwargs)
        if chose_laplace:
            warn_of_laplace()
        return estimate

    def run_many(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Fit each of many series with parameters of its own, on all cores.

        A series that cannot be fitted is listed in `failures`, and one warning covers the call.

        Args:
            rng_key: A JAX random key. Each series' key is made from this one and its label.
            *args: A long table in pandas, polars or Dask, with one row for each series and time.
                Or the model's arguments, each with a first axis over the series.
            **kwargs: `series`, `time` and `values` name the table's columns, if they are not
                `unique_id`, `ds` and `y`. The others go to the model, and one that is a column's
                name, or a list of names, is given that series' columns.

        Returns:
            `Estimates`, to pass as `params=`, with `loc[label]`, `summary()` and `failures`. For a
            Dask table they are lazy.

        Raises:
            DataError: If the table's columns cannot be found. If every series fails, one
                of their errors is raised.

        Examples:
            >>> import jax, pandas as pd, gbfilter as gb
            >>> table = pd.DataFrame({"unique_id": [*"aabb"], "ds": [1, 2] * 2, "y": [0, 2, 0, 6]})
            >>> from numpyro.distributions import HalfNormal
            >>> fit = gb.MAP(gb.models.local_level, use_prior=False)
            >>> estimates = fit.run_many(jax.random.key(0), table, drift=0.0, noise=HalfNormal())
            >>> print(estimates.loc["b"]["noise"].round(1))
            4.1
        """
        used_laplace: list[bool] = []

        def fit(setup: Setup, _: Any, key: Array, /, *args: Any, **kwargs: Any) -> Estimate:
            estimate, chose_laplace = self._fit(setup, key, args, kwargs)
            if chose_laplace and not used_laplace:  # it concerns the model, so once is enough
                used_laplace.append(True)
                warn_of_laplace()
            return estimate

        return ManyCall(self._setup, None, fit, Estimates, "ignored")(rng_key, args, kwargs)

    def forecast(
        self, rng_key: Array, steps: int, estimate: Mapping[str, Any], /, *args: Any, **kwargs: Any
    ) -> Result:
        """Forecast with the uncertainty of the estimates, which matters after a short series.

        Parameters are drawn around the estimate and weighed by their posterior density. The result
        mixes the forecasts under 64 of them.

        Args:
            rng_key: A JAX random key.
            steps: How many steps to forecast.
            estimate: What `run` returned for this data.
            *args: The model's arguments, as for `Filter.forecast`.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Result` for the steps after the data. Take its intervals from `quantile`.

        Raises:
            TypeError: If `estimate` lacks a parameter.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> fit = gb.MAP(partial(gb.models.local_level, noise=dist.HalfNormal(5.0)))
            >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
            >>> fit.forecast(key, 3, fit.run(key, y), y).quantile("y", [0.05, 0.95]).shape
            (2, 3)
        """
        check_key(rng_key)
        return forecast_after_fit(
            self._setup, self._use_prior, rng_key, steps, estimate, args, kwargs
        )

    def forecast_many(
        self, rng_key: Array, steps: int, estimates: Any, /, *args: Any, **kwargs: Any
    ) -> Any:
        """`forecast` for each of many series.

        Args:
            rng_key: A JAX random key. Each series' key is made from this one and its label.
            steps: How many steps to forecast.
            estimates: What `run_many` returned for these series.
            *args: A long table, or the model's arguments by series. See `run_many`.
            **kwargs: The names of the table's columns, and the model's keyword arguments.

        Returns:
            `TableResults`, with `loc[label]` and `to_frame()`. For a Dask table they are lazy.

        Examples:
            >>> import jax, pandas as pd, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> fit = gb.MAP(partial(gb.models.local_level, noise=dist.HalfNormal(5.0)))
            >>> key, ys = jax.random.key(0), [[1.0, -2.0, 2.0, -1.0], [3.0, 5.0, 1.0, 4.0]]
            >>> len(fit.forecast_many(key, 3, fit.run_many(key, ys), ys).to_frame([0.05, 0.95]))
            6
        """
        if not isinstance(estimates, Estimates | Lazy):
            raise TypeError(
                "`forecast_many` takes the result of `run_many` after the number of steps; got "
                f"{type(estimates).__name__}."
            )

        def one(_: Setup, estimate: Estimate, key: Array, /, *args: Any, **kwargs: Any) -> Result:
            return forecast_after_fit(
                self._setup, self._use_prior, key, steps, estimate, args, kwargs
            )

        return ManyCall(self._setup, estimates, one, TableResults, "covariates")(
            rng_key, args, kwargs
        )

    def _fit(self, chosen: Setup, key: Array, args: Any, kwargs: Any) -> tuple[Estimate, bool]:
        """The estimate, and whether the Laplace approximation was taken unasked."""
        with working_precision():
            arguments = prepare(chosen, args, kwargs)
            setup = with_laplace(chosen, arguments)
            posterior = Posterior.of(setup, arguments, optimising=True)
            if not posterior.has_gradient:
                return fit_without_gradient(
                    posterior, key, self._use_prior, self._num_starts
                ), False
            found = posterior.terms.by_matrices and self._by_matrices(posterior, key)
            if not found:
                posterior = replace(posterior, allows_matrices=False)
                found = self._by_solver(posterior, key)
            loss, position, hessian, converged, readings = found
            values = posterior.positions.values_at(position).values
            if not converged:
                warn(
                    f"MAP has not converged for {quoted(values)}: the density still rises. Raise "
                    "`max_iterations`; or, if a scale is heading for 0, give it a prior that keeps "
                    "it away."
                )
            elif (flat := _flat_direction(loss, position, hessian)) is not None:
                moved = posterior.positions.values_at(position + flat).values
                names = [name for name, x in values.items() if np.any(moved[name] != x)]
                warn(
                    f"The data does not determine {quoted(names)}: other values fit as well as "
                    "these. Fix one with `params=`, or use a prior."
                )
            loss.forget_all_but(position)
            return estimate_at(posterior, loss, position, hessian, readings), setup is not chosen

    def _by_matrices(self, posterior: Posterior, key: Array) -> _Optimum | None:
        """The optimum, unless the filter over matrices cannot vouch for it.

        A finite likelihood from that filter rules out all that a review of the run would find.
        """
        job, candidates = posterior.terms.job, posterior.positions.candidates(key)
        steps = np.int32(posterior.example.model.length)
        loss = Loss(posterior.terms, posterior.size, np.uint64(0), self._use_prior)
        scores = -loss.values(candidates)
        readings = int(interpreted(matrices.count_observed, job.model, steps))
        if not (readings and np.isfinite(scores).any()):
            return None
        search = Search(loss, posterior.unbounded, 0.0, self._max_iterations)
        position, hessian = search.run(posterior.best(candidates, scores, self._num_starts))
        if not (search.has_converged(position, hessian) and loss.is_finite_around(position)):
            return None
        return _Optimum(loss, position, hessian, True, readings)

    def _by_solver(self, posterior: Posterior, key: Array) -> _Optimum:
        job, candidates = posterior.example, posterior.positions.candidates(key)
        loss, _ = together(
            partial(Loss, posterior.terms, posterior.size, host_seed(key), self._use_prior),
            posterior.compile_review,
        )
        search = Search(
            loss, posterior.unbounded, job.solver.likelihood_jumps, self._max_iterations
        )
        starts = posterior.best(candidates, -loss.values(candidates), self._num_starts)
        position, hessian = search.run(starts)
        converged = search.has_converged(position, hessian)
        if job.solver.likelihood_jumps or is_robust(job.divergence):
            hessian = loss.hessian_across_kinks(position, hessian)
        return _Optimum(loss, position, hessian, converged, posterior.review(position).num_observed)


def _flat_direction(loss: Loss, position: np.ndarray, hessian: np.ndarray) -> np.ndarray | None:
    """A move that leaves the density as it is. A scale that has gone to 0 does not count."""
    curvature = np.diag(hessian)
    if not curvature.all():
        return 1.0 * (curvature == 0)
    scale, values, vectors = scaled_eigenvectors(hessian, curvature > NEGLIGIBLE)
    if values[0] >= _SINGULAR:
        # A scale near 0 is uncorrelated with the rest, unless the search ended far along a ridge.
        scale, values, vectors = scaled_eigenvectors(hessian, curvature > _ROUNDING)
        is_faint = (curvature <= NEGLIGIBLE) & (np.abs(vectors[:, 0]) > 0.3)
        if values[0] >= NEARLY_SINGULAR or not is_faint.any():
            return None
        return np.sign(vectors[:, 0]) * (np.abs(vectors[:, 0]) > 0.1)
    if values[0] > 0:  # a slight curvature is real if the density falls as it predicts
        error = scale * vectors[:, 0] / np.sqrt(values[0])
        rises = loss.values([position - error, position + error]) - loss(position).value
        if np.allclose(rises, 0.5, atol=0.25):
            return None
    return scale * vectors[:, 0] * (np.abs(vectors[:, 0]) > 0.01)
