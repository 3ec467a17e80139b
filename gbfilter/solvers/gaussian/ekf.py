"""The extended Kalman filter (Hao, 2023, §2.1.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver, with_noise


@dataclass(frozen=True)
class EKF(GaussianSolver):
    """The extended Kalman filter and smoother, for a mildly nonlinear Gaussian model.

    Each step is linearised at the current mean, by automatic differentiation.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.EKF())
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    accuracy = "not exact: it linearises each step at the mean"
    remedy = "gb.UKF() or an ensemble solver"

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        return _linearised(stage.joint_transition, with_noise(carried, stage))

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        return _linearised(stage.observation_mean, prior)


def _linearised(fn: Callable[[Array], Array], belief: Gaussian) -> Gaussian:
    mean, tangent = jax.linearize(fn, belief.mean)
    return Gaussian(jnp.asarray(mean), jax.vmap(tangent, in_axes=1, out_axes=1)(belief.root))
