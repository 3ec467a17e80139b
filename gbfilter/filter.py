"""The front door."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data.arguments import Arguments, convert_params
from gbfilter.data.columns import ParamLabels
from gbfilter.data.long_tables import LongTable
from gbfilter.diagnostics.accuracy.reference import Reference, reference
from gbfilter.diagnostics.checks.backtest import Backtest, backtest
from gbfilter.diagnostics.results.building import finished, likeliest_path
from gbfilter.diagnostics.results.by_series import BySeries, TableResults
from gbfilter.diagnostics.results.lazy import Lazy
from gbfilter.diagnostics.results.many import finished_many
from gbfilter.diagnostics.results.result import Result
from gbfilter.divergences import Divergence, resolve
from gbfilter.engine.checks.finished_run import review
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import outputs
from gbfilter.engine.planning.dispatch import dispatch
from gbfilter.engine.planning.many_arguments import prepare_many
from gbfilter.engine.planning.plan import Plan
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.engine.running import noise_tuning
from gbfilter.engine.running.forecast_padding import padded_for_forecast
from gbfilter.engine.running.many_series import Batch
from gbfilter.engine.running.one_series import run_log_likelihood, run_summary
from gbfilter.engine.running.padded_jobs import is_short
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.engine.state import State
from gbfilter.engine.streaming.ahead import resumed_without_data
from gbfilter.engine.streaming.resume import check_state, resume_from
from gbfilter.errors import require_count
from gbfilter.many_series import ManyCall
from gbfilter.noise.adaptive import AdaptiveCovariance
from gbfilter.noise.base import NoiseRule
from gbfilter.noise.rkfnet import RKFNet
from gbfilter.program.reading import read_many
from gbfilter.runtime.precision import compute, working_precision
from gbfilter.runtime.random_keys import check_key
from gbfilter.solvers.base import Scoring, Solver
from gbfilter.solvers.mean_field.solver import MeanField


class Filter:
    """Estimate the hidden states of a state-space model that is written in NumPyro.

    Build one from a model, and then call `run` to filter, `smooth` to use all the data, or
    `forecast` to look ahead. Each takes a random key and then the model's own arguments.

    Args:
        model: A NumPyro program with an order in time, such as a `scan` over the observations.
        solver: The algorithm, such as `Kalman()` or `ParticleFilter()`. By default it is chosen
            from the model's structure, and `explain` says why.
        divergence: How far one observation may move the estimate: `"kl"` for Bayes' rule,
            `"robust"`, `"dsm"`, `"wolf"`, `"beta"`, or an object such as `DSM(q=3)`. `"l2"` is
            short for `solver=MeanField("l2")`.
        noise: A rule that learns about the observation errors, such as `Anomalies()`. By default
            the model's own noise is used.
        params: Values for the model's parameters, by site name, such as the result of `MAP.run`, or
            for many series that of `MAP.run_many`. One that is labelled is matched by its labels to
            the data's columns or series.
        keep: The names of the sites to record. By default all are recorded.
        progress_bar: Whether to show a progress bar. By default a long run shows one in a terminal
            or a notebook.

    Raises:
        TypeError: If `model`, `solver` or `noise` is not an object of the right kind.
        ValueError: If `divergence` is not a known name.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, divergence="robust")
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3, 90.0]).mean["level"].round()
        array([5., 5., 5., 5.])
    """

    _lag_terms = 0  # those of the fit that `params` came from
    _estimates: BySeries | Lazy | None = None

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        solver: Solver | None = None,
        divergence: Divergence | str = "kl",
        noise: NoiseRule | None = None,
        params: Mapping[str, Any] | None = None,
        keep: Iterable[str] | str | None = None,
        progress_bar: bool | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"`model` must be a NumPyro program, not yet called; got {model!r}.")
        if not isinstance(solver, Solver | None):
            raise TypeError(f"`solver` must be an object such as gb.Kalman(); got {solver!r}.")
        if not isinstance(noise, NoiseRule | None):
            raise TypeError(
                f"`noise` must be a rule, built as in gb.Anomalies(); got {noise!r}. "
                "Fix a noise level with `params=`."
            )
        if isinstance(divergence, str) and divergence == "l2":
            if solver is not None and getattr(solver, "projection", None) != "l2":
                raise ValueError(
                    f'divergence="l2" means solver=gb.MeanField("l2"), not {solver}. Leave one out.'
                )
            solver, divergence = solver or MeanField("l2"), "kl"
        if isinstance(params, BySeries | Lazy):
            self._estimates, params = params, None
        self._lag_terms = getattr(params, "_lag_terms", 0)
        self._setup = Setup(
            model,
            solver,
            Scoring(resolve(divergence), noise),
            convert_params({} if params is None else params),
            None if keep is None else frozenset([keep] if isinstance(keep, str) else keep),
            progress_bar,
            labels=ParamLabels.of(params),
            fitted_by_series=self._estimates is not None,
        )

    def explain(self, *args: Any, **kwargs: Any) -> Plan:
        """Print what was found in the model, which solver will run, and why.

        Args:
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            The `Plan` that was printed.

        Raises:
            ModelError: If the program cannot be read, or the chosen method cannot work on it.
            DataError: If the data cannot be used, as with an infinite value or a gap in a
                covariate.

        Examples:
            >>> import jax, gbfilter as gb
            >>> plan = gb.Filter(gb.models.local_level).explain([5.1, 4.8])  # doctest: +ELLIPSIS
            Found...Kalman()...
        """
        with working_precision():
            plan = self._setup.plan(prepare(self._setup, args, kwargs))[2]
        print(plan)
        return plan

    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Result:
        """Filter: estimate the state at each step from the data up to and including that step.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Result` with the mean and standard deviation of each site.

        Raises:
            ModelError: If the program cannot be read, or the chosen method cannot work on it.
            DataError: If the data cannot be used, as with an infinite value or a gap in a
                covariate.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> flt.run(jax.random.key(0), [2.0, None, 8.0]).mean["level"].round(1)
            array([2. , 2. , 5.2])
        """
        arguments = prepare(self._setup, args, kwargs)
        return self._result(self._job(rng_key, arguments), arguments)

    def smooth(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Result:
        """Smooth: estimate the state at each step from all the data, past and future.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Result`. It also holds estimates of any missing observations.

        Raises:
            ModelError: If the program cannot be read, or the chosen method cannot work on it.
            DataError: If the data cannot be used, as with an infinite value or a gap in a
                covariate.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> flt.smooth(jax.random.key(0), [2.0, None, 8.0]).mean["level"].round(1)
            array([4.7, 5. , 5.2])
        """
        arguments = prepare(self._setup, args, kwargs)
        return self._result(self._job(rng_key, arguments, smoothing=True), arguments)

    def resume(self, state: State, /, *args: Any, **kwargs: Any) -> Result:
        """Continue an earlier run with new rows of data, as if they had been part of it.

        Args:
            state: The `state` of the earlier result, or one read by `load`.
            *args: The model's arguments, with the new rows alone.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Result` for the new rows, whose `state` can be resumed in turn.

        Raises:
            ModelError: If the state is another filter's, or a step uses other rows than its own.
            DataError: If the new rows' times do not follow the earlier ones.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> first = flt.run(jax.random.key(0), [2.0, None])
            >>> flt.resume(first.state, [8.0]).mean["level"].round(1)
            array([5.2])
        """
        check_state(state)
        arguments = prepare(self._setup, args, kwargs, state)
        job, summary, seconds = resume_from(self._setup, state, arguments)
        return finished(PooledRuns((job,)), arguments, [summary], seconds, after=state)

    def run_many(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Filter many series with one model, on all devices or cores.

        Each of `params` is shared by the series, unless it has a first axis over them too.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers.
            *args: The model's arguments, each with a first axis over the series. A table whose
                `MultiIndex` holds the series' labels and the times may stand for that axis,
                and so may a list of dated series. Or pass one long table in pandas, polars or
                Dask, with a row for each series and time.
            **kwargs: The model's keyword arguments, which all series share. For a long table,
                `series`, `time` and `values` name its columns, if they are not `unique_id`, `ds`
                and `y`. Any other argument that names columns is given that series' own.

        Returns:
            A `Result` in which every array has that first axis. For the `Result` of one series,
            index it by position, or use `results.loc[label]`. A long table, or `params` from
            `MAP.run_many`, gives `TableResults`, in which each series has its own times.

        Raises:
            ModelError: If the program cannot be read, or the chosen method cannot work on it.
            DataError: If the data cannot be used, as with an infinite value or a gap in a
                covariate.

        Examples:
            >>> import jax, numpy as np, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> results = flt.run_many(jax.random.key(0), np.ones((4, 10)))
            >>> results.mean["level"].shape, results[0].mean["level"].shape
            ((4, 10), (10,))
        """
        check_key(rng_key)
        if self._estimates is not None or LongTable.of(self._setup.program, args, kwargs):
            return self._each(Filter.run)(rng_key, args, kwargs)
        many = prepare_many(self._setup, args, kwargs)
        batch = Batch.of(self._setup, rng_key, many.arguments, many)
        if inside_transformation():
            return batch.traced(lambda job: self._result(job, many.first))
        results = finished_many(batch, many, batch.summary(self._setup.progress_bar))
        return replace(results, _lag_terms=self._lag_terms)

    def smooth_many(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Smooth each of many series. One that fails is listed in `failures`.

        Args:
            rng_key: A JAX random key. Each series' key is made from this one and its label.
            *args: A long table, or the model's arguments by series. See `run_many`.
            **kwargs: The names of the table's columns, and the model's keyword arguments.

        Returns:
            `TableResults`, with `loc[label]` and `to_frame()`. For a Dask table they are lazy.

        Examples:
            >>> import jax, pandas as pd, gbfilter as gb
            >>> table = pd.DataFrame({"unique_id": [*"aabb"], "ds": [1, 2] * 2, "y": [5, 5, 9, 9]})
            >>> key, flt = jax.random.key(0), gb.Filter(gb.models.local_level)
            >>> flt.smooth_many(key, table).loc["b"].mean["level"].round()
            array([9., 9.])
        """
        return self._each(Filter.smooth)(rng_key, args, kwargs)

    def forecast_many(self, rng_key: Array, steps: int, /, *args: Any, **kwargs: Any) -> Any:
        """Forecast each of many series from its own end. One that fails is listed in `failures`.

        If the model takes covariates, give their future values in rows that have no observation.

        Args:
            rng_key: A JAX random key. Each series' key is made from this one and its label.
            steps: How far ahead to forecast.
            *args: A long table, or the model's arguments by series. See `run_many`.
            **kwargs: The names of the table's columns, and the model's keyword arguments.

        Returns:
            `TableResults`, with `loc[label]` and `to_frame()`. For a Dask table they are lazy.

        Examples:
            >>> import jax, pandas as pd, gbfilter as gb
            >>> table = pd.DataFrame({"unique_id": [*"aabb"], "ds": [1, 2] * 2, "y": [5, 5, 9, 9]})
            >>> key, flt = jax.random.key(0), gb.Filter(gb.models.local_level)
            >>> flt.forecast_many(key, 1, table).to_frame()["y_predicted_mean"].round().to_dict()
            {('a', 3): 5.0, ('b', 3): 9.0}
        """
        call = self._each(Filter.forecast, require_count("forecast_many", "steps", steps))
        return replace(call, future_rows="covariates")(rng_key, args, kwargs)

    def backtest_many(self, rng_key: Array, steps: int, /, *args: Any, **kwargs: Any) -> Any:
        """Backtest each of many series. One that fails is listed in `failures`.

        Args:
            rng_key: A JAX random key. Each series' key is made from this one and its label.
            steps: How far ahead to forecast.
            *args: A long table, or the model's arguments by series. See `run_many`.
            **kwargs: The names of the table's columns, and the model's keyword arguments.

        Returns:
            `TableResults`, with `loc[label]`, `scores()` and `to_frame()`.

        Examples:
            >>> import jax, pandas as pd, gbfilter as gb
            >>> table = pd.DataFrame({"unique_id": [*"aabb"], "ds": [1, 2] * 2, "y": [5, 5, 9, 9]})
            >>> key, flt = jax.random.key(0), gb.Filter(gb.models.local_level)
            >>> flt.backtest_many(key, 1, table).scores()["count"].to_dict()
            {('a', 1): 1, ('b', 1): 1}
        """
        call = self._each(Filter.backtest, require_count("backtest_many", "steps", steps))
        return call(rng_key, args, kwargs)

    def forecast(self, rng_key: Array | State, steps: int, /, *args: Any, **kwargs: Any) -> Result:
        """Forecast the steps that follow the data.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers. Or
                the `state` of an earlier result, after which no data is needed: then leave the
                observations out, and give any covariates for the steps ahead alone.
            steps: How many steps to forecast.
            *args: The model's arguments. Covariates need `steps` more rows than the observations
                have, or dates that cover theirs and those steps.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Result` for those steps, whose `mean` and `std` hold the observed sites too.

        Raises:
            ModelError: If the program cannot be read, or the chosen method cannot work on it.
            DataError: If the data cannot be used, as with an infinite value or a gap in a
                covariate.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> flt.forecast(jax.random.key(0), 2, [5.1, 4.8, 5.3]).mean["y"].round()
            array([5., 5.])
        """
        if isinstance(state := rng_key, State):
            check_state(state)
            steps = require_count("forecast", "steps", steps)
            arguments, job, summary = resumed_without_data(self._setup, state, steps, args, kwargs)
            return finished(PooledRuns((job,), resumed_forecast=True), arguments, [summary])
        with working_precision():
            arguments = padded_for_forecast(self._setup, args, kwargs, steps)
            job = self._setup.job(state, arguments)
        runs = PooledRuns((job,), first=job.model.length - steps)
        return finished(runs, arguments, runs.summaries())

    def backtest(self, rng_key: Array, steps: int, /, *args: Any, **kwargs: Any) -> Backtest:
        """The forecasts from every step of the data, in one pass, with the parameters held fixed.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers.
            steps: How far ahead to forecast.
            *args: The model's arguments. Covariates are taken to be known in advance.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Backtest`, with `mean`, `std` and `observed` by site, `scores()` and `plot()`.

        Raises:
            ModelError: If the model reads its own past data as an input, as in `y[t - 1]`.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> flt.backtest(jax.random.key(0), 3, [1.0, 2.0, 1.5, 2.5]).mean["y"].shape
            (4, 3)
        """
        steps = require_count("backtest", "steps", steps)
        return backtest(self._setup, rng_key, steps, prepare(self._setup, args, kwargs))

    def most_likely(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Find the most likely path of a hidden Markov model, by Viterbi's algorithm.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            Each latent and deterministic site's values along that path.

        Raises:
            ModelError: If `Forward` does not solve the model.

        Examples:
            >>> import jax, numpyro, numpyro.distributions as dist, gbfilter as gb
            >>> from numpyro.contrib.control_flow import scan
            >>> def model(y):
            ...     def step(on, y_t):
            ...         on = numpyro.sample("on", dist.Bernoulli(0.1 + 0.8 * on))
            ...         numpyro.sample("y", dist.Normal(3.0 * on), obs=y_t)
            ...         return on, None
            ...     scan(step, 0, y)
            >>> gb.Filter(model).most_likely(jax.random.key(0), [0.0, 3.0, 1.0, 3.0])["on"].tolist()
            [0, 1, 1, 1]
        """
        arguments = prepare(self._setup, args, kwargs)
        return likeliest_path(self._job(rng_key, arguments, smoothing=True), arguments)

    def reference(
        self,
        rng_key: Array,
        /,
        *args: Any,
        max_particles: int = 65_536,
        num_chains: int = 4,
        smooth: bool = False,
        **kwargs: Any,
    ) -> Reference:
        """Run large particle filters on the same problem, as a yardstick for `compare`.

        Particles are added until several independent filters, called chains, agree.

        Args:
            rng_key: A JAX random key.
            *args: The model's arguments, such as the data.
            max_particles: The most particles in each chain.
            num_chains: The number of independent filters.
            smooth: Whether to smooth instead of filtering.
            **kwargs: The model's keyword arguments.

        Returns:
            A `Reference`, which is a `Result` with estimates of its own error.

        Raises:
            ModelError: If the noise rule has no probability model for particles to sample.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> flt.reference(jax.random.key(0), [5.1, 4.8, 5.3]).trusted
            True
        """
        require_count("reference", "max_particles", max_particles, 2)
        require_count("reference", "num_chains", num_chains, 2)
        arguments = prepare(self._setup, args, kwargs)
        return reference(self._setup, rng_key, arguments, max_particles, num_chains, smooth)

    def log_likelihood(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """Compute the log likelihood of the data, with the states integrated out.

        It stores nothing along the way, and works inside `jax.jit` and `jax.grad`.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            The sum of the log densities of each observation given the earlier ones.

        Raises:
            ModelError: If the program cannot be read, or the chosen method cannot work on it.
            DataError: If the data cannot be used, as with an infinite value or a gap in a
                covariate.

        Examples:
            >>> import jax, gbfilter as gb
            >>> flt = gb.Filter(gb.models.local_level)
            >>> print(flt.log_likelihood(jax.random.key(0), [5.1]).round(2))
            -3.36
        """
        arguments = prepare(self._setup, args, kwargs)
        job = self._job(rng_key, arguments, record=False)
        total = run_log_likelihood(job, self._setup.progress_bar)
        if not inside_transformation() and not np.isfinite(total):
            job = self._job(rng_key, arguments, record=is_short(job))
            review(job, compute(outputs.summary, job))  # to say where it went wrong
        return total

    def choose_memory(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> AdaptiveCovariance:
        """Choose the `memory` of this filter's `AdaptiveCovariance` that predicts the data best.

        Args:
            rng_key: A JAX random key. It matters only to a solver that draws random numbers.
            *args: The model's arguments, such as the data.
            **kwargs: The model's keyword arguments.

        Returns:
            The rule with that memory, to pass as `noise=` to a new `Filter`.

        Raises:
            TypeError: If this filter has another noise rule, or none.

        Examples:
            >>> import jax, gbfilter as gb
            >>> key, model = jax.random.key(0), gb.models.local_level
            >>> y = gb.models.simulate(model, key, 100)["y"]
            >>> rule = gb.Filter(model, noise=gb.AdaptiveCovariance()).choose_memory(key, y)
            >>> rule.memory > 6
            True
        """
        if not isinstance(rule := self._setup.scoring.noise, AdaptiveCovariance):
            raise TypeError("`choose_memory` needs a Filter with `noise=gb.AdaptiveCovariance()`.")
        return noise_tuning.choose_memory(
            self._job(rng_key, prepare(self._setup, args, kwargs), record=False), rule
        )

    def train(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> RKFNet:
        """Train this filter's `RKFNet` on many series.

        Args:
            rng_key: A JAX random key.
            *args: The model's arguments, each with a first axis over the series.
            **kwargs: The model's keyword arguments, which all series share.

        Returns:
            The trained network, to pass as `noise=` to a new `Filter`.

        Raises:
            TypeError: If this filter has another noise rule, or none.

        Examples:
            >>> import jax, numpy as np, gbfilter as gb
            >>> ys = np.random.default_rng(0).standard_t(2, size=(8, 20))
            >>> untrained = gb.RKFNet(hidden=(4,), num_steps=5, batch_size=4)
            >>> net = gb.Filter(gb.models.local_level, noise=untrained).train(jax.random.key(0), ys)
            >>> gb.Filter(gb.models.local_level, noise=net).run(jax.random.key(0), ys[0]).time.size
            20
        """
        setup = self._setup
        if not isinstance(net := setup.scoring.noise, RKFNet):
            raise TypeError("`train` needs a Filter with `noise=gb.RKFNet()`.")
        check_key(rng_key)
        with working_precision():
            many = prepare_many(setup, args, kwargs)
            models = read_many(setup.program, many.arguments, setup.in_order_of(many.first).params)
            if net.weights is None:
                net = replace(
                    net, weights=net.initial_weights(rng_key, models.structure.observation_size)
                )
            plan = dispatch(models, setup.solver, setup.scoring._replace(noise=net))
            solver = plan.solver.precompute(
                jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), models)
            )
            job = Job(rng_key, models, solver, plan.divergence, None)
            return noise_tuning.train(job, net, show=setup.progress_bar is not False)

    def __repr__(self) -> str:
        setup = self._setup
        program = getattr(setup.program, "func", setup.program)
        name = getattr(program, "__name__", type(program).__name__)
        divergence, noise, _ = setup.scoring
        chosen = {
            "solver": setup.solver,
            "divergence": None if divergence.ordinary else divergence,
            "noise": noise,
            "params": ", ".join(f"{name!r}: ..." for name in setup.params).join("{}")
            if setup.params
            else None,
        }
        return f"Filter({name}{''.join(f', {key}={x}' for key, x in chosen.items() if x)})"

    def _each(self, method: Callable[..., Any], *leading: Any) -> ManyCall:
        """One of the methods above, to be called for each of many series."""

        def of_one(setup: Setup, estimate: Any, key: Array, /, *args: Any, **kwargs: Any) -> Any:
            own = Filter.__new__(Filter)
            own._setup, own._lag_terms = setup, getattr(estimate, "_lag_terms", lag_terms)
            return method(own, key, *leading, *args, **kwargs)

        setup, lag_terms = replace(self._setup, fitted_by_series=False), self._lag_terms
        return ManyCall(setup, self._estimates, of_one, TableResults)

    def _job(
        self, rng_key: Array, arguments: Arguments, smoothing: bool = False, record: bool = True
    ) -> Job:
        with working_precision():
            return self._setup.job(rng_key, arguments, smoothing, record)

    def _result(self, job: Job, arguments: Arguments) -> Result:
        summary, seconds = run_summary(job, self._setup.progress_bar)
        result = finished(PooledRuns((job,)), arguments, [summary], seconds)
        return replace(result, _lag_terms=self._lag_terms)
