"""The model zoo: plain NumPyro programs, and `simulate` to draw data from them.

Each program takes the data `y`, or `steps` with no data. A setting may be a number, or a NumPyro
distribution, which makes it a static site of the same name.
"""

from .benchmarks import growth, henon
from .chaos import forced_lorenz96, lorenz63, lorenz96, mackey_glass
from .counts import poisson_level
from .simulation import simulate
from .structural import local_level, trend_seasonal
from .tracking import constant_velocity, turning_target
from .volatility import stochastic_volatility

__all__ = [
    "constant_velocity",
    "forced_lorenz96",
    "growth",
    "henon",
    "local_level",
    "lorenz63",
    "lorenz96",
    "mackey_glass",
    "poisson_level",
    "simulate",
    "stochastic_volatility",
    "trend_seasonal",
    "turning_target",
]
