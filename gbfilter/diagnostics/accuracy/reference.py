"""The exact posterior by brute force, with its own error."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace

import jax
import numpy as np
from jax import Array

from gbfilter.data.arguments import Arguments
from gbfilter.data.time_index import label_steps
from gbfilter.diagnostics.results.building import build_result
from gbfilter.diagnostics.results.named import Named
from gbfilter.diagnostics.results.result import Result
from gbfilter.engine.checks.nan_causes import check_finite
from gbfilter.engine.passes.outputs import Summary
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.running.pooling import PooledRuns
from gbfilter.errors import warn
from gbfilter.program.splitting.long_format import labelling_steps
from gbfilter.runtime.precision import working_precision
from gbfilter.runtime.random_keys import check_key
from gbfilter.solvers.bank.particles import ParticleBank
from gbfilter.solvers.base import Solver
from gbfilter.solvers.particle.filter import ParticleFilter

_FIRST, _GROWTH = 4096, 4
# Particles are added until R-hat is below the first bound, and are not trusted above the second.
_GOAL, _TRUSTED = 1.01, 1.05
_FEWEST_EFFECTIVE = 20


@dataclass(frozen=True, eq=False, repr=False)
class Reference(Result):
    """What `Filter.reference` returns: the pooled `Result` of independent particle filters.

    Attributes:
        r_hat: `√(1 + variance between the chains' means / variance within them)`, by site.
        num_particles: The number of particles in each chain.
        trusted: Whether every R-hat is below 1.05, and no chain's weights collapsed.
        mean_error: The Monte Carlo standard error of `mean`, by site.
        std_error: That of `std`.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level)
        >>> reference = flt.reference(jax.random.key(0), [5.1, 4.8, 5.3])
        >>> bool(reference.mean_error["level"].max() < 0.05)
        True
    """

    mean_error: Named = field(default_factory=Named)
    std_error: Named = field(default_factory=Named)
    r_hat: Named = field(default_factory=Named)
    num_particles: int = 0
    trusted: bool = False

    def __repr__(self) -> str:
        verdict = "trusted" if self.trusted else "NOT TO BE TRUSTED"
        return f"{super().__repr__()[:-1]}\n  largest R-hat: {_largest(self.r_hat):.3f}, {verdict}>"


def reference(
    setup: Setup, key: Array, arguments: Arguments, budget: int, chains: int, smoothing: bool
) -> Reference:
    """See `Filter.reference`."""
    check_key(key)
    count, began = min(_FIRST, budget), time.perf_counter()
    with working_precision():
        configured = setup.solver and setup.job(key, arguments, screened=False).solver
    while True:
        with working_precision():
            job = _with_particles(setup, configured, count).job(key, arguments, smoothing)
            keys = jax.random.split(key, chains)
        runs = PooledRuns(tuple(replace(job, key=key) for key in keys), chains=True)
        summaries = runs.summaries()
        r_hat, least = _r_hat(summaries), _least_effective(summaries)
        if count >= budget or (_largest(r_hat) < _GOAL and least >= _FEWEST_EFFECTIVE):
            break
        count = min(count * _GROWTH, budget)

    check_finite(job, runs.pooled(summaries))
    if not (trusted := bool(_largest(r_hat) < _TRUSTED and least >= _FEWEST_EFFECTIVE)):
        warn(
            f"The reference cannot be trusted with {count:,} particles: its largest R-hat is "
            f"{_largest(r_hat):.3g}, and its least effective sample size {least:.1f}. Raise "
            "`max_particles`. In many dimensions none will do: compare with a simulated truth."
        )
    labelled = labelling_steps(job.model, arguments.labelled)
    index, shown = label_steps(labelled, summaries[0].observed, job.model.length)
    runs = replace(runs, shown=shown)
    result = build_result(runs, runs.pooled(summaries), index, time.perf_counter() - began)
    return Reference(
        **{entry.name: getattr(result, entry.name) for entry in fields(result)},
        mean_error=_standard_error([runs.cut(summary.mean) for summary in summaries]),
        std_error=_standard_error([runs.cut(summary.std) for summary in summaries]),
        r_hat=Named(runs.cut(r_hat)),
        num_particles=count,
        trusted=trusted,
    )


def _with_particles(setup: Setup, configured: Solver | None, count: int) -> Setup:
    """The same posterior, with whatever a local solver decides by default made explicit."""
    own, scoring = setup.solver, setup.scoring
    solver = None if configured is None else configured.as_reference(count)
    if scoring.noise is not None and scoring.noise.needs_hypotheses:
        solver = ParticleBank(count)
    if own is not None and own.local:
        noise = None if scoring.noise is None else scoring.noise.localized()
        scoring = scoring._replace(divergence=scoring.divergence.localized(), noise=noise)
    return replace(setup, solver=solver or ParticleFilter(count), scoring=scoring)


def _r_hat(summaries: Sequence[Summary]) -> Named:
    found = Named()
    for name in summaries[0].mean:
        means, stds = (
            np.stack([part[name] for part in parts])
            for parts in zip(*(s[:2] for s in summaries), strict=True)
        )
        rounding = (1e-10 * means.mean(0)) ** 2 + np.finfo(float).tiny  # for a site that is known
        with np.errstate(over="ignore", invalid="ignore"):
            found[name] = np.sqrt(1 + means.var(0, ddof=1) / (np.mean(stds**2, 0) + rounding))
    return found


def _largest(r_hat: Named) -> float:
    return float(np.max([np.max(x, initial=1) for x in r_hat.values()], initial=1))


def _least_effective(summaries: Sequence[Summary]) -> float:
    if not all(np.isfinite(summary.log_likelihood) for summary in summaries):
        return 0.0
    names = summaries[0].diagnostics.keys() & {"ess", "smoothing_ess"}
    return float(min(np.min(summary.diagnostics[name]) for summary in summaries for name in names))


def _standard_error(chains: Sequence[dict[str, np.ndarray]]) -> Named:
    spread = {name: np.std([chain[name] for chain in chains], 0, ddof=1) for name in chains[0]}
    return Named({name: x / len(chains) ** 0.5 for name, x in spread.items()})
