"""The extended Kalman filter (Hao, 2023, §2.1.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.graph.flat import has_bare_callback, has_primitive
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Scoring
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

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        structure = model.structure
        if has_bare_callback(structure.graph, {*filter(structure.is_random, structure.dependence)}):
            return "the step calls back to Python, and so has no derivative"
        return super().objection(model, scoring)

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        return _linearised(stage.joint_transition, with_noise(carried, stage), stage)

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        return _linearised(stage.observation_mean, prior, stage)


def _linearised(fn: Callable[[Array], Array], belief: Gaussian, stage: Stage) -> Gaussian:
    if has_primitive(stage.layout.structure.graph, "custom_vjp_call"):  # as ODE solvers have
        mean, pull_back = jax.vjp(fn, belief.mean)
        return Gaussian(mean, jax.vmap(pull_back)(jnp.eye(len(mean)))[0] @ belief.root)
    mean, tangent = jax.linearize(fn, belief.mean)
    return Gaussian(jnp.asarray(mean), jax.vmap(tangent, in_axes=1, out_axes=1)(belief.root))
