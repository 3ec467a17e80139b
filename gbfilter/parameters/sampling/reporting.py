"""From draws of the parameters to ArviZ data, with a path of the states for each draw."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from gbfilter.data.time_index import label_steps
from gbfilter.diagnostics.results.building import method_of
from gbfilter.diagnostics.results.export import arviz_data
from gbfilter.divergences import Beta, Divergence
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.passes import pointwise
from gbfilter.engine.passes.draws import Draws, draw_paths
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.errors import warn
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.parameters.objective.positions import Positions
from gbfilter.parameters.objective.posterior import Posterior, key_of
from gbfilter.parameters.sampling.chains import Point
from gbfilter.parameters.sampling.laplace_fits import CORRECTOR, corrected
from gbfilter.program.splitting.long_format import labelling_steps
from gbfilter.runtime.parallel import compiled_calls
from gbfilter.runtime.precision import compute
from gbfilter.runtime.random_keys import as_keys, fixed_key, split_on_host
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.fit_scores import is_robust
from gbfilter.solvers.laplace.solver import Laplace


class Completion:
    """Draws a path of the states for each draw of the parameters."""

    def __init__(self, posterior: Posterior, shape: tuple[int, int]) -> None:
        """`shape` holds the numbers of chains and of draws in each."""
        self.posterior, self._shape, example = posterior, shape, posterior.example
        self.corrects = isinstance(example.solver, Laplace) and (
            not is_robust(example.divergence) or isinstance(example.divergence, Beta)
        )
        # Without whole paths, a draw is not one from the posterior that `az.loo` assumes.
        scored = pointwise.scored_sites(example, math.prod(shape))
        self._scored = scored if example.solver.can_smooth else frozenset()
        point = Point(np.zeros(posterior.size), np.uint64(0))
        self._traced = trace_function(self._complete, point, fixed_key())

    def compile(self) -> None:
        """Compile all that `report` runs, so that this can be done while the chains compile."""
        positions = np.zeros((*self._shape, self.posterior.size))
        self._calls(Point(positions, np.zeros(self._shape, np.uint64)), fixed_key())
        self.posterior.compile_review()

    def __call__(self, points: Point, key: Array) -> tuple[dict[str, Any], Draws]:
        """The parameters' values and the draws of all other sites, by chain and draw."""
        return jax.tree.map(lambda *x: np.stack(x), *self._calls(points, key)())

    def _calls(self, points: Point, key: Array) -> Callable[[], list[Any]]:
        chains = zip(*points, split_on_host(key, self._shape), strict=True)
        return compiled_calls(_for_each, [(self._traced, Point(*x[:2]), x[2]) for x in chains])

    def _complete(self, point: Point, key: Array) -> tuple[dict[str, Array], Draws]:
        posterior, solver = self.posterior, self.posterior.example.solver
        chosen, smooths = posterior.positions.unpack(point.position)[0], solver.can_smooth
        # A particle-marginal path must come from the very run whose estimate was accepted.
        key = key_of(point.seed) if solver.noisy_likelihood else key
        job = posterior.job(point.position, key, smooths)
        sampled = {name: x for name, x in chosen.values.items() if name in posterior.priors.names}
        job = replace(job, solver=CORRECTOR if self.corrects else job.solver, smoothing=smooths)
        draws = draw_paths(job, count=1, scored=self._scored)
        sites, predictive, densities = jax.tree.map(lambda x: x[0], draws[:3])
        densities |= pointwise.outside_the_step(job.model)
        scores = {"log_predictive": draws.diagnostics["log_predictive"]}
        if self.corrects:
            scores["log_weight"] = jnp.sum(draws.diagnostics["log_correction"])
        return sampled, Draws(sites, predictive, densities, scores)


def report(
    completion: Completion,
    key: Array,
    points: Point,
    statistics: Mapping[str, Any],
    attrs: Mapping[str, Any],
    stored: Mapping[str, Any] | None = None,
) -> Any:
    """ArviZ data with a path of the states for each point. The arrays are by chain and draw.

    Those that are `stored` join the `statistics`, and are never resampled.
    """
    posterior, corrects = completion.posterior, completion.corrects
    example = posterior.example
    solver, smooths = example.solver, example.solver.can_smooth
    summary = posterior.review(np.median(points.position, axis=(0, 1)))
    values, draws = completion(points, key)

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
    approximate = not (unbiased or solver.is_exact(Scoring(example.divergence, example.noise)))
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
        "columns": json.dumps(posterior.arguments.columns),
        **attrs,
    }
    overall = {name: np.asarray(attrs[name]) for name in attrs.keys() & {"log_evidence"}}
    return arviz_data(
        draws,
        observed,
        time,
        runs.windows,
        attrs,
        diagnostics=overall,
        sample_stats={**statistics, **(stored or {})},
    )


def parameters_alone(
    posterior: Posterior, positions: np.ndarray, attrs: Mapping[str, Any], stored: Mapping[str, Any]
) -> Any:
    """ArviZ data that takes no pass over the series."""
    values = compute(_values_at, posterior.positions, positions)
    draws = Draws({name: values[name] for name in sorted(posterior.priors.names)}, {}, {})
    overall = {"log_evidence": np.asarray(attrs["log_evidence"])}
    time = pd.RangeIndex(posterior.example.model.length)
    return arviz_data(draws, {}, time, {}, attrs, diagnostics=overall, sample_stats=stored)


@jax.jit
def _values_at(positions: Positions, points: Array) -> dict[str, Array]:
    return jax.vmap(jax.vmap(lambda x: positions.unpack(x)[0].values))(points)


def _likelihood_label(divergence: Divergence, approximate: bool) -> str:
    if is_robust(divergence):
        return "robust score"
    if is_tempered(divergence):
        return "tempered, approximate" if approximate else "tempered"
    return "approximate" if approximate else "exact"


@jax.jit
def _for_each(complete: TracedFunction, points: Point, keys: Array) -> Any:
    return lax.map(lambda row: complete(*row), (points, as_keys(keys)))
