"""What the samplers share: from draws of the parameters to ArviZ data, and on to forecasts."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gbfilter.data.arguments import convert_call
from gbfilter.data.time_index import label_steps
from gbfilter.diagnostics.building import finished, method_of
from gbfilter.diagnostics.export import arviz_data
from gbfilter.diagnostics.result import Result
from gbfilter.divergences import Divergence
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.loop import pointwise
from gbfilter.engine.loop.draws import Draws, draw_paths
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.engine.running.forecast_padding import padded_for_forecast
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.errors import ModelError, warn
from gbfilter.filter import Filter
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.parameters.chains import Point
from gbfilter.parameters.laplace_fits import CORRECTOR, corrected, is_log_concave
from gbfilter.parameters.marginal import setup_of, with_laplace
from gbfilter.parameters.objectives import is_robust
from gbfilter.parameters.posterior import Posterior, key_of
from gbfilter.program.splitting.long_format import labelling_steps
from gbfilter.runtime.parallel import in_parallel
from gbfilter.runtime.precision import working_precision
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
        return Posterior.of(self._setup, arguments)

    def forecast(
        self, rng_key: Array, steps: int, fit: Any, /, *args: Any, **kwargs: Any
    ) -> Result:
        """`Filter.forecast`, averaged over 200 of the draws in `fit`, which `run` gave."""
        check_key(rng_key)
        if "parameters" not in getattr(getattr(fit, "posterior", None), "attrs", ()):
            raise TypeError(
                "`forecast` takes the result of `run` after the number of steps, as in "
                f"`sampler.forecast(key, 12, fit, y)`; got {type(fit).__name__}."
            )
        draws = {
            name: fit.posterior[name].values
            for name in json.loads(fit.posterior.attrs["parameters"])
        }
        draws = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.items()}
        total = len(next(iter(draws.values())))
        rows = np.linspace(0, total - 1, min(total, _FORECAST_DRAWS)).astype(int)
        setup = self._setup
        if setup.solver is None and fit.posterior.attrs["method"].startswith("Laplace"):
            setup = replace(setup, solver=Laplace())
        setups = [setup.fixing({name: x[row] for name, x in draws.items()}) for row in rows]
        with working_precision():
            arguments = padded_for_forecast(setups[0], convert_call(args, kwargs), steps)
            keys = jax.random.split(rng_key, len(rows))
            jobs = tuple(setup.job(key, arguments) for setup, key in zip(setups, keys, strict=True))
        runs = PooledRuns(jobs, first=jobs[0].model.length - steps)
        return finished(runs, arguments, runs.summaries())


def report(
    posterior: Posterior,
    key: Array,
    points: Point,
    statistics: Mapping[str, Any],
    attrs: Mapping[str, Any],
) -> Any:
    """ArviZ data with a path of the states for each point. The arrays are by chain and draw."""
    example = posterior.example
    solver, smooths = example.solver, example.solver.can_smooth
    corrects = solver.uses_whole_path and solver.gaussian
    # Without whole paths, a draw is not one from the posterior that `az.loo` assumes.
    scored = pointwise.scored_sites(example, points.seed.size) if smooths else frozenset()

    def complete(point: Point, key: Array) -> tuple[dict[str, Array], Draws]:
        chosen = posterior.unpack(point.position)[0]
        # A particle-marginal path must come from the very run whose estimate was accepted.
        job = posterior.job(
            point.position, key_of(point.seed) if solver.noisy_likelihood else key, smooths
        )
        sampled = {name: x for name, x in chosen.values.items() if name in posterior.priors.names}
        job = replace(job, solver=CORRECTOR if corrects else job.solver, smoothing=smooths)
        draws = draw_paths(job, count=1, scored=scored)
        sites, predictive, densities = jax.tree.map(lambda x: x[0], draws[:3])
        densities |= pointwise.outside_the_step(job.model)
        scores = {"log_predictive": draws.diagnostics["log_predictive"]}
        if corrects:
            scores["log_weight"] = jnp.sum(draws.diagnostics["log_correction"])
        return sampled, Draws(sites, predictive, densities, scores)

    middle = np.median(points.position, axis=(0, 1))
    summary = posterior.review(middle)
    traced = trace_function(complete, jax.tree.map(lambda x: x[0, 0], points), key)
    keys = jax.random.split(key, points.seed.shape)
    calls = [(traced, Point(*chain[:2]), chain[2]) for chain in zip(*points, keys, strict=True)]
    values, draws = jax.tree.map(lambda *x: np.stack(x), *in_parallel(_for_each, calls))

    if corrects:
        kept, found = corrected(draws.diagnostics.pop("log_weight"), key)
        chains = np.arange(len(kept))[:, None]
        values, draws, statistics = jax.tree.map(
            lambda x: x[chains, kept], (values, draws, statistics)
        )
        attrs = {**attrs, "pareto_k": found["pareto_k"]}
        if "log_evidence" in attrs:
            attrs["log_evidence"] += found["log_correction"]

    unbiased = corrects or solver.unbiased_as_configured
    approximate = not (unbiased or (solver.exact and example.noise is None))
    if approximate:
        warn(
            f"The filter, {method_of(example)}, is approximate, and so is this posterior. Check it "
            "at the fitted parameters with `Filter.reference`."
            + ("" if smooths else " It does not smooth, so the states are left out.")
        )
    labelled = labelling_steps(example.model, posterior.arguments.labelled)
    time, shown = label_steps(labelled, summary.observed, example.model.length)
    runs = PooledRuns((example,), shown=shown)
    scores = {name: x[:, :, runs.rows()] for name, x in draws.diagnostics.items()}
    sites, predictive, densities = (runs.cut(part, 2) for part in draws[:3])
    draws = Draws(dict(sorted((values | sites).items())), predictive, densities, scores)
    observed = runs.cut({name: summary.observed[name] for name in predictive})
    attrs = {
        "method": method_of(example),
        "likelihood": _likelihood_label(example.divergence, approximate),
        "parameters": json.dumps(list(values)),
        **attrs,
    }
    overall = {name: np.asarray(attrs[name]) for name in attrs.keys() & {"log_evidence"}}
    return arviz_data(
        draws, observed, time, runs.windows, attrs, diagnostics=overall, sample_stats=statistics
    )


def _likelihood_label(divergence: Divergence, approximate: bool) -> str:
    if is_robust(divergence):
        return "robust score"
    if is_tempered(divergence):
        return "tempered, approximate" if approximate else "tempered"
    return "approximate" if approximate else "exact"


@jax.jit
def _for_each(complete: TracedFunction, points: Point, keys: Array) -> Any:
    return lax.map(lambda row: complete(*row), (points, keys))
