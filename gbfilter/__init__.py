"""Filter the NumPyro state-space model that you already have."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from gbfilter import distributions, extend
from gbfilter._old_modules import register_old_names as _register_old_names
from gbfilter.compat.imports import restore_submodules as _restore_submodules
from gbfilter.diagnostics.accuracy.comparison import compare
from gbfilter.diagnostics.accuracy.reference import Reference
from gbfilter.diagnostics.plotting.comparison_plots import (
    plot_calibration,
    plot_compare,
    plot_influence,
)
from gbfilter.diagnostics.results.result import Result
from gbfilter.divergences import DSM, KL, Beta, WoLF
from gbfilter.engine.planning.plan import Plan
from gbfilter.engine.streaming.checkpoints import load, save
from gbfilter.errors import DataError, FilterWarning, ModelError
from gbfilter.filter import Filter
from gbfilter.noise.adaptive import AdaptiveCovariance
from gbfilter.noise.anomalies import Anomalies
from gbfilter.noise.mixture.rule import LearnedMixture
from gbfilter.noise.rkfnet import RKFNet
from gbfilter.noise.scale_mixture import ScaleMixture
from gbfilter.noise.switching import SwitchingOutliers
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.parameters.map import MAP
from gbfilter.parameters.marginal import marginalize
from gbfilter.parameters.mcmc import MCMC
from gbfilter.parameters.smc import SMC
from gbfilter.solvers.bank.gaussian_sum import GaussianSum
from gbfilter.solvers.bank.rbpf import RBPF
from gbfilter.solvers.ensemble.enkf import EnKF
from gbfilter.solvers.ensemble.esrf import ESRF
from gbfilter.solvers.ensemble.letkf import LETKF
from gbfilter.solvers.forward import Forward
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.gaussian.ukf import UKF
from gbfilter.solvers.laplace.solver import Laplace
from gbfilter.solvers.mean_field.solver import MeanField
from gbfilter.solvers.particle.filter import ParticleFilter
from gbfilter.solvers.particle.iewpf import IEWPF
from gbfilter.solvers.transport.gmmenkf import GMMEnKF
from gbfilter.solvers.transport.psmf import PSMF
from gbfilter.solvers.transport.siresrf import SIRESRF
from gbfilter.solvers.transport.smf import SMF

_restore_submodules()
_register_old_names()

__all__ = [
    "DSM",
    "EKF",
    "ESRF",
    "IEWPF",
    "KL",
    "LETKF",
    "MAP",
    "MCMC",
    "PSMF",
    "RBPF",
    "SIRESRF",
    "SMC",
    "SMF",
    "UKF",
    "AdaptiveCovariance",
    "Anomalies",
    "Beta",
    "DataError",
    "EnKF",
    "Filter",
    "FilterWarning",
    "Forward",
    "GMMEnKF",
    "GaspariCohn",
    "GaussianSum",
    "Kalman",
    "Laplace",
    "LearnedMixture",
    "MeanField",
    "ModelError",
    "ParticleFilter",
    "Plan",
    "RKFNet",
    "Reference",
    "Result",
    "ScaleMixture",
    "SwitchingOutliers",
    "WoLF",
    "compare",
    "distributions",
    "extend",
    "load",
    "marginalize",
    "plot_calibration",
    "plot_compare",
    "plot_influence",
    "save",
]


def __getattr__(name: str) -> _ModuleType:
    if name == "models":  # loaded on first use: nothing in the library depends on the zoo
        return _importlib.import_module("gbfilter.models")
    raise AttributeError(f"module 'gbfilter' has no attribute {name!r}")
