"""The front door."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

from gbfilter.diagnostics.result import Result, build_result
from gbfilter.diagnostics.time import time_index
from gbfilter.divergences import NAMED, Divergence
from gbfilter.engine import outputs, tuning
from gbfilter.engine.dispatch import dispatch
from gbfilter.engine.faults import check_finite
from gbfilter.engine.passes import Job
from gbfilter.engine.plan import Plan
from gbfilter.engine.precision import compute, working_precision
from gbfilter.engine.progress import progress_bar
from gbfilter.errors import ModelError, suggest, warn
from gbfilter.noise.adaptive import AdaptiveCovariance
from gbfilter.noise.base import NoiseRule
from gbfilter.noise.rkfnet import RKFNet
from gbfilter.program.arguments import Arguments, convert_call, convert_params, is_key
from gbfilter.program.model import StateSpaceModel, read, read_many
from gbfilter.program.tracing import inside_transformation
from gbfilter.solvers.base import Scoring, Smoother, Solver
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
        progress_bar: Whether to show one. By default only `train` does.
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
                f"`noise` must be a rule such as gb.AdaptiveCovariance(); got {noise!r}. "
                "Fix a noise level with `params=`."
            )
        if isinstance(divergence, str) and divergence == "l2":
            if solver is not None and getattr(solver, "projection", None) != "l2":
                raise ValueError(
                    f'divergence="l2" means solver=gb.MeanField("l2"), not {solver}. Leave one out.'
                )
            solver, divergence = solver or MeanField("l2"), "kl"
        self._model = model
        self._solver = solver
        self._scoring = Scoring(_divergence(divergence), noise)
        self._params = convert_params({} if params is None else params)
        self._keep = None if keep is None else frozenset([keep] if isinstance(keep, str) else keep)
        self._progress_bar = progress_bar

    def explain(self, *args: Any, **kwargs: Any) -> Plan:
        """Print what was found in the model and why its solver was chosen, and return that plan."""
        plan = self._prepare(convert_call(args, kwargs))[1]
        print(plan)
        return plan

    def run(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Result:
        """Each step given the data up to and including that step. The arguments are the model's."""
        return self._result(rng_key, convert_call(args, kwargs), smoothing=False)

    def smooth(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Result:
        """Each step given all the data. The arguments are the model's."""
        return self._result(rng_key, convert_call(args, kwargs), smoothing=True)

    def log_likelihood(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> Any:
        """The sum of the one-step log predictive densities, in memory that does not grow."""
        job = self._job(rng_key, convert_call(args, kwargs), smoothing=False, record=False)
        total = compute(outputs.log_likelihood, job)
        if not inside_transformation() and not np.isfinite(total):
            self._summarize(job)  # to say where it went wrong
        return total

    def choose_memory(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> AdaptiveCovariance:
        """This filter's `AdaptiveCovariance`, with the memory that predicts the data best."""
        if not isinstance(rule := self._scoring.noise, AdaptiveCovariance):
            raise TypeError("`choose_memory` needs a Filter with `noise=gb.AdaptiveCovariance()`.")
        return tuning.choose_memory(
            self._job(rng_key, convert_call(args, kwargs), smoothing=False, record=False), rule
        )

    def train(self, rng_key: Array, /, *args: Any, **kwargs: Any) -> RKFNet:
        """This filter's `RKFNet`, trained on many series and ready to be passed as `noise=`.

        The positional arguments are the model's, each with a leading axis over the series.
        """
        if not isinstance(net := self._scoring.noise, RKFNet):
            raise TypeError("`train` needs a Filter with `noise=gb.RKFNet()`.")
        _check_key(rng_key)
        with working_precision():
            models = read_many(self._model, convert_call(args, kwargs), self._params)
            if net.weights is None:
                net = replace(
                    net, weights=net.initial_weights(rng_key, models.structure.observation_size)
                )
            plan = dispatch(models, self._solver, self._scoring._replace(noise=net))
            solver = plan.solver.fitted(jax.tree.map(lambda x: x[0], models))
            job = Job(rng_key, models, solver, plan.divergence, None)
            return tuning.train(job, net, show=self._progress_bar is not False)

    def __repr__(self) -> str:
        name = getattr(self._model, "__name__", type(self._model).__name__)
        divergence, noise, _ = self._scoring
        return f"Filter({name}, solver={self._solver}, divergence={divergence}, noise={noise})"

    def _prepare(self, arguments: Arguments) -> tuple[StateSpaceModel, Plan]:
        with working_precision():
            model = read(self._model, arguments, self._params, self._keep)
            return model, dispatch(model, self._solver, self._scoring)

    def _job(
        self, rng_key: Array, arguments: Arguments, smoothing: bool, record: bool = True
    ) -> Job:
        _check_key(rng_key)
        model, plan = self._prepare(arguments)
        if not model.structure.observations:
            warn(
                "The model observes nothing, so the result is its prior. Pass data with `obs=`, "
                "or check the names given to `condition`."
            )
        if smoothing and not isinstance(plan.solver, Smoother):
            raise ModelError(
                f"{type(plan.solver).__name__} does not smooth. `run` already reports static sites "
                "given all the data; for the others, use an ensemble solver such as gb.ESRF()."
            )
        model = model if record else replace(model, keep=frozenset())
        with working_precision():
            solver = plan.solver.fitted(model)
        return Job(rng_key, model, solver, plan.divergence, plan.noise, smoothing)

    def _result(self, rng_key: Array, arguments: Arguments, smoothing: bool) -> Result:
        job = self._job(rng_key, arguments, smoothing)
        if inside_transformation():
            return build_result(job, compute(outputs.summary, job), pd.RangeIndex(job.model.length))
        summary = self._summarize(job)
        time = time_index(arguments.labelled, summary.observed, job.model.length)
        return build_result(job, summary, time)

    def _summarize(self, job: Job) -> outputs.Summary:
        with progress_bar(job.model.length, bool(self._progress_bar)) as ticket:
            summary = compute(outputs.summary, replace(job, progress=ticket))
        with working_precision():
            check_finite(job.model, summary)
        doubts = job.solver.doubts(summary.diagnostics, Scoring(job.divergence, job.noise))
        for doubt in doubts + (job.noise.doubts(summary.diagnostics) if job.noise else []):
            warn(doubt)
        return summary


def _divergence(choice: Divergence | str) -> Divergence:
    if isinstance(choice, Divergence):
        return choice
    if not isinstance(choice, str):
        raise TypeError(
            f"`divergence` must be a name or an object such as gb.DSM(); got {choice!r}."
        )
    if choice not in NAMED:
        raise ValueError(
            f"There is no divergence {choice!r}. {suggest(choice.lower(), [*NAMED, 'l2'])}"
        )
    return NAMED[choice]


def _check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if not (shape == () if is_key(key) else shape == (2,) and dtype == np.uint32):
        raise TypeError(
            "The first argument must be one random key, as in `flt.run(jax.random.key(0), y)`; "
            f"got {type(key).__name__}."
        )
