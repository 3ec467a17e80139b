"""The Gaussian analysis, in the one form that every solver and every divergence shares."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from gbfilter.numerics.roots import compress, orthogonalize, safe_sqrt, solve_lower, variances

# With more independent sensors than this, and than the forecast has directions, the analysis runs
# in the forecast's space and forms nothing of size p × p.
MANY_SENSORS = 32

Noise = Float[Array, " p"] | Float[Array, "p q"]
"""Standard deviations if the entries are independent, and a root of their covariance if not."""


def noise_root(noise: Noise) -> Float[Array, "p q"]:
    """The noise as a matrix root."""
    return jnp.diag(noise) if noise.ndim == 1 else noise


def noise_variances(noise: Noise) -> Float[Array, " p"]:
    """The variance of each entry."""
    return noise**2 if noise.ndim == 1 else variances(noise)


class Analysis(NamedTuple):
    """Some targets given the observation, and how surprising the observation was."""

    shift: Float[Array, " n"]
    """The change in the targets' mean."""
    root: Float[Array, "n width"]
    """A root of their new covariance."""
    distance: Float[Array, ""]
    """The squared Mahalanobis distance `eᵀS⁻¹e`."""
    log_density: Float[Array, ""]


class Explanation(NamedTuple):
    """How much of a residual is put down to the observation's own error."""

    error: Float[Array, " p"]
    """The error's posterior mean, `R S⁻¹e`."""
    distance: Float[Array, ""]


class Innovation(NamedTuple):
    """`residual = spread · u + error`, where `u` is white and the error has the given `noise`.

    So the forecast of the observation has covariance `S = spread · spreadᵀ + R`. Build one with
    `Innovation.of`, which blanks the missing entries.
    """

    residual: Float[Array, " p"]
    spread: Float[Array, "p m"]
    noise: Noise
    observed: Bool[Array, " p"]
    magnitude: Float[Array, " p"]
    """The size of the data, which says how much of a residual may be rounding."""

    @classmethod
    def of(cls, data: Array, observed: Array, mean: Array, spread: Array, noise: Noise) -> Self:
        """Compare `data` with a forecast. Nothing under a missing entry reaches any result."""
        data = jnp.where(observed, data, 0.0)
        return cls(
            residual=jnp.where(observed, data - mean, 0.0),
            spread=jnp.where(observed[:, None], spread, 0.0),
            noise=jnp.where(observed if noise.ndim == 1 else observed[:, None], noise, 0.0),
            observed=observed,
            magnitude=jnp.abs(data),
        )

    def weighted(self, weight: Array, shift: Array | float = 0.0) -> Self:
        """The same analysis with `y + shift` for `y` and `R / weight` for `R`.

        The signal shrinks where the noise would grow, so a weight of 0 needs no special case.
        """
        factor = jnp.broadcast_to(safe_sqrt(weight), self.residual.shape)
        return self._replace(
            residual=factor * (self.residual + shift), spread=factor[:, None] * self.spread
        )

    def without_spread(self) -> Self:
        """The residual measured against the noise alone."""
        return self._replace(spread=self.spread[:, :0])

    def analyse(self, targets: Float[Array, "n m"] | None = None) -> Analysis:
        """Condition `targets · u` on the residual."""
        sensors, directions = self.spread.shape
        targets = self.spread[:0] if targets is None else targets
        if self.noise.ndim == 1 and sensors > max(directions, MANY_SENSORS):
            return self._in_forecast_space(targets)
        return self._in_observation_space(targets)

    def explain(self) -> Explanation:
        """Share the residual between the forecast and the observation's error."""
        analysis = self.analyse(self.spread)
        return Explanation(self.residual - analysis.shift, analysis.distance)

    def _in_observation_space(self, targets: Array) -> Analysis:
        """Orthogonalize the joint root of observation and targets: Joseph's update, on roots."""
        sensors, noise = len(self.residual), noise_root(self.noise)
        padding = jnp.zeros((len(targets), noise.shape[1]))
        joint = jnp.block([[self.spread, noise], [targets, padding]])
        loadings, remainder = orthogonalize(joint, sensors)
        white = solve_lower(loadings[:sensors], self.residual)
        scale = jnp.diag(loadings[:sensors])
        # An entry forecast with certainty has no density: it is either as forecast or impossible.
        certain = scale == 0
        impossible = jnp.abs(white) > math.sqrt(jnp.finfo(white.dtype).eps) * self.magnitude
        distance = jnp.sum(jnp.where(certain, jnp.where(impossible, jnp.inf, 0.0), white**2))
        log_density = _log_density(distance, scale, ~certain)
        return Analysis(loadings[sensors:] @ white, remainder[sensors:], distance, log_density)

    def _in_forecast_space(self, targets: Array) -> Analysis:
        """Solve the ridge regression of the whitened residual on the whitened spread."""
        directions = self.spread.shape[1]
        scale = jnp.where(self.observed, self.noise, 1.0)
        design = jnp.concatenate([self.spread.T / scale, jnp.eye(directions)], axis=1)
        response = jnp.pad(self.residual / scale, (0, directions))
        loadings, remainder = compress(jnp.vstack([design, response]), directions)
        precision_root, distance = loadings[:-1], variances(remainder[-1])
        root = solve_triangular(precision_root, targets.T, lower=True).T
        log_density = _log_density(distance, scale, self.observed)
        log_density -= jnp.sum(jnp.log(jnp.diag(precision_root)))
        return Analysis(root @ loadings[-1], root, distance, log_density)


def _log_density(distance: Array, scale: Array, counted: Array) -> Array:
    normalizers = jnp.log(jnp.where(counted, scale * math.sqrt(2 * math.pi), 1.0))
    return -0.5 * distance - jnp.sum(normalizers)
