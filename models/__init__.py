"""The model zoo: plain NumPyro programs, and `simulate` to draw data from them.

Each program takes the data `y`, and most take `steps` in its place. A setting may be a number, or a
NumPyro distribution, which makes it a static site of the same name.
"""

import sys as _sys

from . import levels as _levels
from .arima import sarimax, varmax
from .benchmarks import growth, henon
from .chaos import forced_lorenz96, lorenz63, lorenz96, mackey_glass
from .components import structural
from .continuous import matern, sde_step
from .counts import poisson_level
from .factors import dynamic_factor
from .levels import local_level, trend_seasonal
from .movement import correlated_walk
from .simulation import simulate
from .tracking import constant_velocity, turning_target
from .volatility import stochastic_volatility

# Pickles of the first release find `local_level` and `trend_seasonal` under this name.
_sys.modules[f"{__name__}.structural"] = _levels

__all__ = [
    "constant_velocity",
    "correlated_walk",
    "dynamic_factor",
    "forced_lorenz96",
    "growth",
    "henon",
    "local_level",
    "lorenz63",
    "lorenz96",
    "mackey_glass",
    "matern",
    "poisson_level",
    "sarimax",
    "sde_step",
    "simulate",
    "stochastic_volatility",
    "structural",
    "trend_seasonal",
    "turning_target",
    "varmax",
]
