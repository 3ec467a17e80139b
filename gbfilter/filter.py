"""The front door."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data import panels
from gbfilter.data.arguments import Arguments, convert_call, convert_params, series_count
from gbfilter.diagnostics.backtest import Backtest, backtest
from gbfilter.diagnostics.building import finished, likeliest_path
from gbfilter.diagnostics.many import finished_many
from gbfilter.diagnostics.reference import Reference, reference
from gbfilter.diagnostics.result import Result
from gbfilter.divergences import Divergence, resolve
from gbfilter.engine.checks.finished_run import review
from gbfilter.engine.loop import outputs
from gbfilter.engine.loop.job import Job
from gbfilter.engine.planning.dispatch import dispatch
from gbfilter.engine.planning.plan import Plan
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import one_row_a_step, prepare
from gbfilter.engine.running import noise_tuning
from gbfilter.engine.running.forecast_padding import padded_for_forecast
from gbfilter.engine.running.many_series import Batch
from gbfilter.engine.running.one_series import is_short, run_log_likelihood, run_summary
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.engine.state import State
from gbfilter.engine.streaming.resume import check_state, resume_from
from gbfilter.errors import require_count
from gbfilter.noise.adaptive import AdaptiveCovariance
from gbfilter.noise.base import NoiseRule
from gbfilter.noise.rkfnet import RKFNet
from gbfilter.program.reading import read_many
from gbfilter.runtime.precision import compute, working_precision
from gbfilter.runtime.random_keys import check_key
from gbfilter.solvers.base import Scoring, Solver
from gbfilter.solvers.mean_field.solver import MeanField


class Filter:
    """Filter or smooth a NumPyro state-space model.

    Args:
        model: A NumPyro program that scans one step over time.
        solver: How the belief is held and moved. By default, the cheapest that is right.
        divergence: How an observation is scored: an object, or one of `"kl"`, `"robust"`, `"dsm"`,
            `"wolf"` and `"beta"`. `"l2"` is short for `solver=MeanField("l2")`.
        noise: A rule that learns the observation noise. With `None` the model's own is used.
        params: Values for static sites, by name.
        keep: The sites to record; by default all.
        progress_bar: Whether to show one. By default a long run does, in a terminal or a notebook.
    """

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
        self._setup = Setup(
            model,
            solver,
            Scoring(resolve(divergence), noise),
            convert_params({} if params is None else params),
            None if keep is None else frozenset([keep] if isinstance(keep, str) else keep),
            progress_bar,
        )

    def explain(self, *args: Any, **kwargs: Any) -> Plan:
        """Print what was found in the model and why its solver was chosen, and return that plan."""
        with working_precision():
            plan = self._setup.plan(prepare(self._setup, args, kwargs))[2]
        print(plan)
        return plan

    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Result:
        """Each step given the data up to and including that step. The arguments are the model's."""
        arguments = prepare(self._setup, args, kwargs)
        return self._result(self._job(rng_key, arguments), arguments)

    def smooth(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Result:
        """Each step given all the data. The arguments are the model's."""
        arguments = prepare(self._setup, args, kwargs)
        return self._result(self._job(rng_key, arguments, smoothing=True), arguments)

    def resume(self, state: State, /, *args: Any, **kwargs: Any) -> Result:
        """`run` the steps that follow an earlier `result.state`, as if they had been part of it.

        The other arguments are the model's, with the new rows alone.
        """
        check_state(state)
        arguments = prepare(self._setup, args, kwargs, state._history)
        job, summary, seconds = resume_from(self._setup, state, arguments)
        return finished(PooledRuns((job,)), arguments, [summary], seconds, after=state)

    def run_many(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Result:
        """`run` each series on the positional arguments' first axis, on all devices or cores.

        A table whose `MultiIndex` holds the series' labels and the times may stand for that axis.
        Keyword arguments are shared. So are `params`, unless one has that first axis too. Every
        array of the result has it, and `result[i]` is the result of one series.
        """
        check_key(rng_key)
        args = tuple(panels.stacked(arg, f"argument {i + 1}") for i, arg in enumerate(args))
        arguments = convert_call(args, kwargs)
        series_count(arguments)
        labels = panels.series_labels(arguments)
        first = one_row_a_step(self._setup, panels.first_series(arguments))
        batch = Batch.of(self._setup, rng_key, panels.with_rows_of(first, arguments))
        if inside_transformation():
            return batch.traced(lambda job: self._result(job, first))
        return finished_many(batch, first, labels, batch.summary(self._setup.progress_bar))

    def forecast(self, rng_key: Array, steps: int, /, *args: Any, **kwargs: Any) -> Result:
        """The `steps` steps after the data. Covariates need rows for those steps too."""
        with working_precision():
            arguments = padded_for_forecast(self._setup, convert_call(args, kwargs), steps)
            job = self._setup.job(rng_key, arguments)
        runs = PooledRuns((job,), first=job.model.length - steps)
        return finished(runs, arguments, runs.summaries())

    def backtest(self, rng_key: Array, steps: int, /, *args: Any, **kwargs: Any) -> Backtest:
        """The forecasts from every step of the data, in one pass, with the parameters held fixed.

        Args:
            rng_key: For a solver that draws.
            steps: How far ahead to forecast.
            args: The model's own, as are `kwargs`. Covariates are taken to be known in advance.

        Returns:
            An object with `mean`, `std` and `observed` by site, `scores()` and `plot()`.

        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level)
        >>> flt.backtest(jax.random.key(0), 3, [1.0, 2.0, 1.5, 2.5]).mean["y"].shape
        (4, 3)
        """
        steps = require_count("backtest", "steps", steps)
        return backtest(self._setup, rng_key, steps, prepare(self._setup, args, kwargs))

    def most_likely(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """The likeliest joint path of a hidden Markov model, by Viterbi's algorithm.

        Args:
            rng_key: For a divergence that draws.
            args: The model's own, as are `kwargs`.

        Returns:
            Each latent and deterministic site's values along that path.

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
        """Independent particle filters for the same posterior, as a yardstick for `gb.compare`.

        Particles are added until the chains agree, or each has `max_particles`. With `smooth` they
        are smoothers. The other arguments are the model's.
        """
        require_count("reference", "max_particles", max_particles, 2)
        require_count("reference", "num_chains", num_chains, 2)
        arguments = prepare(self._setup, args, kwargs)
        return reference(self._setup, rng_key, arguments, max_particles, num_chains, smooth)

    def log_likelihood(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """The sum of the one-step log predictive densities, in memory that does not grow."""
        arguments = prepare(self._setup, args, kwargs)
        job = self._job(rng_key, arguments, record=False)
        total = run_log_likelihood(job, self._setup.progress_bar)
        if not inside_transformation() and not np.isfinite(total):
            job = self._job(rng_key, arguments, record=is_short(job))
            review(job, compute(outputs.summary, job))  # to say where it went wrong
        return total

    def choose_memory(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> AdaptiveCovariance:
        """This filter's `AdaptiveCovariance`, with the memory that predicts the data best."""
        if not isinstance(rule := self._setup.scoring.noise, AdaptiveCovariance):
            raise TypeError("`choose_memory` needs a Filter with `noise=gb.AdaptiveCovariance()`.")
        return noise_tuning.choose_memory(
            self._job(rng_key, prepare(self._setup, args, kwargs), record=False), rule
        )

    def train(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> RKFNet:
        """This filter's `RKFNet`, trained on many series and ready to be passed as `noise=`.

        The positional arguments are the model's, each with a leading axis over the series.
        """
        setup = self._setup
        if not isinstance(net := setup.scoring.noise, RKFNet):
            raise TypeError("`train` needs a Filter with `noise=gb.RKFNet()`.")
        check_key(rng_key)
        with working_precision():
            models = read_many(setup.program, convert_call(args, kwargs), setup.params)
            if net.weights is None:
                net = replace(
                    net, weights=net.initial_weights(rng_key, models.structure.observation_size)
                )
            plan = dispatch(models, setup.solver, setup.scoring._replace(noise=net))
            solver = plan.solver.fitted(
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

    def _job(
        self, rng_key: Array, arguments: Arguments, smoothing: bool = False, record: bool = True
    ) -> Job:
        with working_precision():
            return self._setup.job(rng_key, arguments, smoothing, record)

    def _result(self, job: Job, arguments: Arguments) -> Result:
        summary, seconds = run_summary(job, self._setup.progress_bar)
        return finished(PooledRuns((job,)), arguments, [summary], seconds)
