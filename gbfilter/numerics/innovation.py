"""The Gaussian analysis, in the one form that every solver and every divergence shares."""

import math
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from gbfilter.numerics.roots import (
    compress,
    diagonal,
    orthogonalize,
    safe_sqrt,
    solve_lower,
    variances,
)

# With more sensors than this, the analysis uses blocked routines, which need noise on every sensor.
# If they are independent and outnumber the forecast's directions, it forms nothing of size p × p.
MANY_SENSORS = 32

Noise = Float[Array, " p"] | Float[Array, "p q"]
"""Standard deviations if the entries are independent, and a root of their covariance if not."""


def noise_root(noise: Noise) -> Float[Array, "p q"]:
    """The noise as a matrix root."""
    return jnp.diag(noise) if noise.ndim == 1 else noise


def noise_variances(noise: Noise) -> Float[Array, " p"]:
    """The variance of each entry."""
    return noise**2 if noise.ndim == 1 else variances(noise)


class Adjustment(NamedTuple):
    """Assimilate `y + shift` with covariance `R / weight`: one weight, or one for each entry.

    Attributes:
        weight: 1 trusts the observation as Bayes' rule does, and 0 ignores it.
        shift: Added to the observation.
        noise: Standard deviations, or a root of a covariance, to use in place of the model's.

    Examples:
        >>> from gbfilter.extend import Adjustment
        >>> Adjustment(weight=0.5).shift
        0.0
    """

    weight: Array
    shift: Array | float = 0.0
    noise: Noise | None = None
    """Replaces the model's. Entries that it correlates must then share their weight."""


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
    log_density: Float[Array, ""]


class Innovation(NamedTuple):
    """`residual = spread · u + error`, where `u` is white and the error has the given `noise`.

    So the forecast of the observation has covariance `S = spread · spreadᵀ + R`. Build one with
    `Innovation.of`, which blanks the missing entries.

    Attributes:
        residual: The observation less its forecast, with 0 at a gap.
        spread: A root of the covariance of the observation's forecast mean.
        noise: The error's standard deviations, or a root of its covariance.
        observed: Which entries are there.
        magnitude: The data's absolute values.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Innovation
        >>> one = jnp.ones(1)
        >>> innovation = Innovation.of(10 * one, one > 0, 0 * one, 3 * jnp.eye(1), 4 * one)
        >>> round(float(innovation.analyse().distance), 3)
        4.0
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
            noise=_blanked(noise, observed),
            observed=observed,
            magnitude=jnp.abs(data),
        )

    def adjusted(self, adjustment: Adjustment) -> Self:
        """The effective observation.

        The signal shrinks where the noise would grow, so a weight of 0 needs no special case.
        """
        weight, shift, noise = adjustment
        factor = jnp.broadcast_to(safe_sqrt(weight), self.residual.shape)
        if noise is not None:
            noise = _blanked(noise, self.observed)
        elif (noise := self.noise).ndim == 2 and weight.ndim:
            # A distrusted entry's extra error is its own, and tells nothing of the other entries'.
            own = safe_sqrt(jnp.maximum(1 - weight, 0) * variances(noise))
            noise = jnp.hstack([jnp.minimum(factor, 1)[:, None] * noise, jnp.diag(own)])
        residual, spread = factor * (self.residual + shift), factor[:, None] * self.spread
        return self._replace(residual=residual, spread=spread, noise=noise)

    def select(self, entries: Array, wanted: Array) -> Self:
        """Some of the entries, with those not `wanted` taken as missing."""
        residual, spread, noise, observed, magnitude = (field[entries] for field in self)
        chosen = self.of(residual, observed & wanted, jnp.zeros(()), spread, noise)
        return chosen._replace(magnitude=magnitude)

    def entrywise(self) -> Self:
        """Each entry's marginal, as a batch of innovations with one entry each."""
        spread, noise = safe_sqrt(variances(self.spread)), safe_sqrt(noise_variances(self.noise))
        fields = self._replace(spread=spread[:, None], noise=noise)
        return type(self)(*(field[:, None] for field in fields))

    def variances(self) -> Float[Array, " p"]:
        """The diagonal of `S`."""
        return variances(self.spread) + noise_variances(self.noise)

    def filled_noise(self) -> Noise:
        """The noise, with unit noise of its own for each missing entry to make it invertible."""
        if self.noise.ndim == 1:
            return jnp.where(self.observed, self.noise, 1.0)
        return jnp.hstack([self.noise, jnp.diag(~self.observed)])

    def whitened(self, by_entry: bool = False) -> tuple[Self, Array]:
        """The same in units of its noise, which becomes the identity; and that change's log size.

        If `by_entry`, each entry is only rescaled, and correlations in the noise are ignored.
        """
        factor = self._unit(by_entry)
        if factor.ndim == 1:
            residual, spread, scales = self.residual / factor, self.spread / factor[:, None], factor
        else:
            solve = partial(solve_lower, factor)
            residual, spread = solve(self.residual), jax.vmap(solve, 1, 1)(self.spread)
            scales = diagonal(factor)
        white = self._replace(residual=residual, spread=spread, noise=1.0 * self.observed)
        return white, jnp.sum(jnp.log(scales))

    def unwhitened(self, adjustment: Adjustment, by_entry: bool = False) -> Adjustment:
        """An adjustment of `whitened`, with its own noise, as one of this innovation."""
        factor, noise = self._unit(by_entry), adjustment.noise
        assert noise is not None
        if by_entry and self.noise.ndim == 2:
            return Adjustment(adjustment.weight / jnp.where(self.observed, noise, 1.0) ** 2)
        if factor.ndim == 1:
            return adjustment._replace(noise=(factor * noise.T).T)
        return adjustment._replace(noise=factor * noise if noise.ndim == 1 else factor @ noise)

    def unwhitened_entries(self, adjustment: Adjustment) -> Adjustment:
        """A weight and a shift for each entry of `whitened`, as an adjustment of this one."""
        (weight, shift, _), factor = adjustment, self._unit(by_entry=False)
        shift = self.observed * shift
        if factor.ndim == 1:
            return Adjustment(weight, factor * shift)
        noise = factor / jnp.sqrt(jnp.where(self.observed, weight, 1.0))
        return Adjustment(jnp.ones(()), self.observed * (factor @ shift), noise)

    def _unit(self, by_entry: bool) -> Noise:
        noise = self.filled_noise()
        if noise.ndim == 1:
            return noise
        return jnp.sqrt(variances(noise)) if by_entry else compress(noise, len(noise)).loadings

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

    def sequential(self) -> tuple[Array, Array]:
        """Each entry's standardized residual and standard deviation, given those before it."""
        root = jnp.hstack([self.spread, noise_root(self.noise)])
        lower = orthogonalize(root, len(root)).loadings
        return solve_lower(lower, self.residual), diagonal(lower)

    def explain(self) -> Explanation:
        """Share the residual between the forecast and the observation's error."""
        analysis = self.analyse(self.spread)
        return Explanation(self.residual - analysis.shift, analysis.distance, analysis.log_density)

    def _in_observation_space(self, targets: Array) -> Analysis:
        """Orthogonalize the joint root of observation and targets: Joseph's update, on roots."""
        sensors = len(self.residual)
        blocked = sensors > MANY_SENSORS
        noise = noise_root(self.filled_noise() if blocked else self.noise)
        padding = jnp.zeros((len(targets), noise.shape[1]))
        joint = jnp.block([[self.spread, noise], [targets, padding]])
        loadings, remainder = (compress if blocked else orthogonalize)(joint, sensors)
        white = solve_lower(loadings[:sensors], self.residual)
        scale = diagonal(loadings[:sensors])
        # An entry forecast with certainty has no density: it is either as forecast or impossible.
        certain = scale == 0
        impossible = jnp.abs(white) > math.sqrt(jnp.finfo(white.dtype).eps) * self.magnitude
        distance = jnp.sum(jnp.where(certain, jnp.where(impossible, jnp.inf, 0.0), white**2))
        log_density = _log_density(distance, scale, self.observed & ~certain)
        return Analysis(loadings[sensors:] @ white, remainder[sensors:], distance, log_density)

    def _in_forecast_space(self, targets: Array) -> Analysis:
        """Solve the ridge regression of the whitened residual on the whitened spread."""
        directions = self.spread.shape[1]
        scale = self.filled_noise()
        design = jnp.concatenate([self.spread.T / scale, jnp.eye(directions)], axis=1)
        response = jnp.pad(self.residual / scale, (0, directions))
        precision_root = compress(design, directions).loadings
        projected = solve_triangular(precision_root, design @ response, lower=True)
        distance = variances(response - solve_triangular(precision_root.T, projected) @ design)
        root = solve_triangular(precision_root, targets.T, lower=True).T
        log_density = _log_density(distance, scale, self.observed)
        log_density -= jnp.sum(jnp.log(jnp.diag(precision_root)))
        return Analysis(root @ projected, root, distance, log_density)


def _blanked(noise: Noise, observed: Array) -> Noise:
    return jnp.where(observed if noise.ndim == 1 else observed[:, None], noise, 0.0)


def _log_density(distance: Array, scale: Array, counted: Array) -> Array:
    normalizers = jnp.log(jnp.where(counted, scale * math.sqrt(2 * math.pi), 1.0))
    return -0.5 * distance - jnp.sum(normalizers)
