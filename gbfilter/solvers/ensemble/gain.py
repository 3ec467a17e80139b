"""The Kalman gain and the square-root update of an ensemble, in whichever space is smaller.

`anomalies` always has one column a member and is scaled to be a root of the ensemble's covariance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from gbfilter.numerics.innovation import Innovation, noise_root
from gbfilter.numerics.roots import compress, symmetric_root

Anomalies = Float[Array, "n members"]
Residuals = Float[Array, "p k"]


class ObservationSpace(NamedTuple):
    """With `L` a triangular root of `S`: `L`, `L⁻¹ · spread` and `L⁻¹ · noise`."""

    factor: Float[Array, "p p"]
    spread: Float[Array, "p members"]
    noise: Float[Array, "p q"]

    @classmethod
    def of(cls, innovation: Innovation) -> "ObservationSpace":
        """Factor an innovation's covariance."""
        noise = noise_root(innovation.filled_noise())
        factor = _triangular(jnp.hstack([innovation.spread, noise]))
        return cls(factor, _solve(factor, innovation.spread), _solve(factor, noise))

    def whiten(self, residuals: Array) -> Array:
        """`L⁻¹` times some residuals."""
        return _solve(self.factor, residuals)

    def increments(self, anomalies: Anomalies, residuals: Residuals) -> Float[Array, "n k"]:
        """The gain times some residuals."""
        return jnp.linalg.multi_dot([anomalies, self.spread.T, self.whiten(residuals)])

    def shrink(self, anomalies: Anomalies) -> Anomalies:
        """The anomalies times the symmetric root of `I − spreadᵀ S⁻¹ spread`."""
        middle = jnp.eye(len(self.factor)) + symmetric_root(self.noise @ self.noise.T)[0]
        return anomalies - anomalies @ self.spread.T @ jnp.linalg.solve(middle, self.spread)


class EnsembleSpace(NamedTuple):
    """For independent sensors: `(I + spreadᵀ R⁻¹ spread)^(−1/2)`, and `R⁻¹ spread`."""

    transform: Float[Array, "members members"]
    weighted: Float[Array, "p members"]

    @classmethod
    def of(cls, innovation: Innovation) -> "EnsembleSpace":
        """Factor the ensemble's posterior precision."""
        weighted = innovation.spread / innovation.filled_noise()[:, None] ** 2
        precision = jnp.eye(weighted.shape[1]) + innovation.spread.T @ weighted
        return cls(symmetric_root(precision, floor=1.0)[1], weighted)

    def increments(self, anomalies: Anomalies, residuals: Residuals) -> Float[Array, "n k"]:
        """The gain times some residuals."""
        return self.shrink(anomalies) @ (self.transform @ (self.weighted.T @ residuals))

    def shrink(self, anomalies: Anomalies) -> Anomalies:
        """The anomalies times the symmetric transform."""
        return anomalies @ self.transform


class Tapered(NamedTuple):
    """The gain with tapered covariances (Whitaker and Hamill, 2002, eq. 10)."""

    factor: Float[Array, "p p"]
    innovation: Innovation
    taper: Float[Array, "n p"]

    @classmethod
    def of(cls, innovation: Innovation, tapered: Innovation, taper: Array) -> "Tapered":
        """`tapered` is `innovation` with a root of the tapered covariance for its spread."""
        return cls(ObservationSpace.of(tapered).factor, innovation, taper)

    def increments(self, anomalies: Anomalies, residuals: Residuals) -> Float[Array, "n k"]:
        """The gain times some residuals."""
        return self._apply(anomalies, _solve(self.factor, residuals))

    def shrink(self, anomalies: Anomalies) -> Anomalies:
        """The square-root update: subtract a reduced gain times the observed anomalies."""
        noise = _triangular(noise_root(self.innovation.filled_noise()))
        return anomalies - self._apply(
            anomalies, _solve(self.factor + noise, self.innovation.spread)
        )

    def _apply(self, anomalies: Anomalies, white: Residuals) -> Array:
        cross = self.taper * (anomalies @ self.innovation.spread.T)
        return cross @ _solve(self.factor, white, transposed=True)


Gain = ObservationSpace | EnsembleSpace | Tapered


def gain_of(innovation: Innovation) -> Gain:
    """The gain with no taper."""
    sensors, members = innovation.spread.shape
    if innovation.noise.ndim == 1 and sensors > members:
        return EnsembleSpace.of(innovation)
    return ObservationSpace.of(innovation)


def square_root_update(gain: Gain, anomalies: Anomalies, residual: Array) -> Array:
    """Each member's new departure from the old mean, with no perturbed observations."""
    scale = (anomalies.shape[1] - 1) ** 0.5
    return gain.increments(anomalies, residual[:, None]) + scale * gain.shrink(anomalies)


def _triangular(root: Array) -> Array:
    return compress(root, len(root)).loadings


def _solve(lower: Array, right: Array, transposed: bool = False) -> Array:
    lower += jnp.diag(jnp.diag(lower) == 0)  # an entry forecast with certainty says nothing new
    return solve_triangular(lower, right, lower=True, trans=int(transposed))
