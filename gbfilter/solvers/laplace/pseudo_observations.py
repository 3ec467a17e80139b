"""The Gaussian observation with the slope and the curvature of a log density at one signal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gbfilter.divergences import KL
from gbfilter.numerics.innovation import Innovation, Noise
from gbfilter.numerics.mixing import LOG_2PI
from gbfilter.numerics.roots import by_rows, diagonal, safe_sqrt, variances
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.laplace.density import OfSignal

# NumPyro's stable formulas use `abs` and `clip`, whose derivatives at 0 are arbitrary.
_OFF_ZERO = 1e-30
# Added curvature must not hold back a steep slope: it still lets a Newton step go this far.
_LONGEST_MOVE = 1e4
_KEPT_CURVATURE = 0.5


class PseudoObservation(NamedTuple):
    """`value = design · signal + error`, with standard normal errors."""

    design: Float[Array, "q q"]
    value: Float[Array, " q"]
    offset: Float[Array, ""]
    """What its log density lacks of the true one, at the signal where it was made."""
    concave: Bool[Array, ""]
    """Whether it has the true curvature. If that is not downwards, it has nearly none."""

    @classmethod
    def of(cls, score: Callable[[Array], Array], signal: Array) -> "PseudoObservation":
        """By automatic differentiation of a `score` of the signal."""
        signal = signal + _OFF_ZERO

        def slope_of(signal: Array) -> tuple[Array, Any]:
            height, slope = jax.value_and_grad(score)(signal)
            return slope, (height, slope)

        hessian, (height, slope) = jax.jacfwd(slope_of, has_aux=True)(signal)
        root, residual, concave = _factored(-hessian, slope)
        offset = height + jnp.sum(residual**2 + LOG_2PI) / 2
        return cls(root.T, root.T @ signal + residual, offset, concave)

    @classmethod
    def absent(cls, size: int) -> "PseudoObservation":
        """One that says nothing."""
        return cls(jnp.zeros((size, size)), jnp.zeros(size), jnp.zeros(()), jnp.ones((), bool))

    def slope(self, signal: Array) -> Float[Array, " q"]:
        """The gradient of its log density."""
        return (self.value - self.design @ signal) @ self.design

    def keeps_curvature_of(self, earlier: "PseudoObservation") -> Bool[Array, ""]:
        """Whether it curves about as much as one that was made a Newton step before it.

        At a mode it does. If the density only levels off, as that of zero counts does at ever lower
        rates, each step gains next to nothing but leaves about 1/e of the curvature.
        """
        now, before = variances(self.design.T), variances(earlier.design.T)
        return jnp.all((now >= _KEPT_CURVATURE * before) | ~(self.concave & earlier.concave))

    def log_prob(self, signal: Array) -> Float[Array, ""]:
        """The approximation to the true log density."""
        return self.offset - jnp.sum((self.value - self.design @ signal) ** 2 + LOG_2PI) / 2


def _factored(curvature: Array, slope: Array) -> tuple[Array, Array, Array]:
    """Cholesky's root of a curvature, and the slope in its units; and whether the root is true.

    A direction that does not curve downwards gets just enough curvature to hold its slope.
    """
    eps = jnp.finfo(slope.dtype).eps
    rounding = jnp.sqrt(eps) * jnp.abs(diagonal(curvature))

    def eliminate(left: tuple[Array, Array], index: Any) -> tuple[Any, Array]:
        curvature, slope = left
        pivot, own = curvature[index, index], slope[index]
        least = jnp.minimum(eps**0.45 * own**2, jnp.abs(own) / _LONGEST_MOVE)
        usable = pivot > jnp.maximum(least, rounding[index])
        column = jnp.where(jnp.arange(len(slope)) > index, curvature[index] * usable, 0.0)
        scale = safe_sqrt(jnp.where(usable, pivot, least))
        divisor = jnp.where(scale == 0, 1.0, scale)
        column, residual = (
            column / divisor + scale * (jnp.arange(len(slope)) == index),
            own / divisor,
        )
        left = curvature - jnp.outer(column, column), slope - residual * column
        return left, jnp.r_[column, residual, pivot >= -rounding[index] - least]

    _, rows = by_rows(eliminate, (curvature, slope), len(slope))
    return rows[:-2], rows[-2], jnp.all(rows[-1] > 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Linearised(Stage):
    """A step that observes a `pseudo` observation in place of its own."""

    pseudo: PseudoObservation

    @cached_property
    def observed(self) -> Array:
        return jnp.ones(len(self.pseudo.value), bool)

    def observation_mean(self, state: Array) -> Array:
        return self.pseudo.design @ OfSignal.of(self).signal(state)

    def observation_noise(self, state: Array | None = None) -> Noise:
        return jnp.ones(len(self.pseudo.value))

    def innovation(self, mean: Array, spread: Array, noise: Noise) -> Innovation:
        return Innovation.of(self.pseudo.value, self.observed, mean, spread, noise)


def kalman_step(
    key: Array, state: Any, stage: Stage, pseudo: PseudoObservation, smoothing: bool
) -> tuple[Any, Info]:
    """The Kalman filter's step on a pseudo-observation, with the Laplace log predictive density."""
    linearised = _Linearised(stage.layout, stage.known, pseudo=pseudo)
    state, info = Kalman().step(key, state, linearised, Scoring(KL()), smoothing)
    score = info.diagnostics["log_predictive"] + pseudo.offset
    found = {name: x for name, x in info.diagnostics.items() if name == "num_diffuse"}
    found |= {"log_predictive": jnp.where(jnp.any(stage.observed) | _has_factor(stage), score, 0.0)}
    return state, info._replace(diagnostics=found | {"concave": pseudo.concave}, innovation=None)


def _has_factor(stage: Stage) -> bool:
    return any(site.is_factor for site in stage.layout.observations)
