"""Filter the NumPyro state-space model that you already have."""

from gbfilter.diagnostics.result import Result
from gbfilter.divergences import DSM, KL, Beta, WoLF
from gbfilter.engine.plan import Plan
from gbfilter.errors import DataError, FilterWarning, ModelError
from gbfilter.filter import Filter
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.particle.filter import ParticleFilter

__all__ = [
    "DSM",
    "KL",
    "Beta",
    "DataError",
    "Filter",
    "FilterWarning",
    "Kalman",
    "ModelError",
    "ParticleFilter",
    "Plan",
    "Result",
    "WoLF",
]
