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
    """Linearise the step at the current mean, by automatic differentiation."""

    accuracy = "not exact: it linearises each step at the mean"
    remedy = "gb.UKF() or an ensemble solver"

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        return _linearised(stage.joint_transition, with_noise(carried, stage))

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        return _linearised(stage.observation_mean, prior)


def _linearised(fn: Callable[[Array], Array], belief: Gaussian) -> Gaussian:
    mean, tangent = jax.linearize(fn, belief.mean)
    return Gaussian(jnp.asarray(mean), jax.vmap(tangent, in_axes=1, out_axes=1)(belief.root))
