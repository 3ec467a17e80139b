"""Keep what earlier releases' pickles and subclasses name, wherever it now lives."""

import sys
from importlib import import_module

from gbfilter.solvers.bank.gaussian_sum import GaussianSum
from gbfilter.solvers.laplace.solver import Laplace
from gbfilter.solvers.mean_field.solver import MeanField
from gbfilter.solvers.particle.filter import ParticleFilter

_MOVED = {
    "parameters.estimate": "parameters.estimates.estimate",
    "diagnostics.result": "diagnostics.results.result",
    "diagnostics.named": "diagnostics.results.named",
    "diagnostics.events": "diagnostics.results.events",
    "diagnostics.many": "diagnostics.results.many",
    "diagnostics.residuals": "diagnostics.checks.residuals",
    "diagnostics.backtest": "diagnostics.checks.backtest",
    "diagnostics.reference": "diagnostics.accuracy.reference",
    "engine.plan": "engine.planning.plan",
    "engine.setup": "engine.planning.setup",
    "solvers.gaussian_sum": "solvers.bank",
    "solvers.gaussian_sum.solver": "solvers.bank.gaussian_sum",
    "solvers.particle.rbpf": "solvers.bank.rbpf",
}


def register_old_names() -> None:
    """Let the released modules be imported, and the released flags be read."""
    for old, new in _MOVED.items():
        sys.modules[f"gbfilter.{old}"] = import_module(f"gbfilter.{new}")
    GaussianSum.keeps_hypotheses = Laplace.uses_whole_path = True
    MeanField.linearises_parameters = ParticleFilter.mostly_sums = True
