"""Laws of the scale `λ` in a Gaussian scale mixture `N(0, λR)` (Hao, 2023, table 4.1).

Every method broadcasts. `distance` is a squared Mahalanobis distance over `count` entries.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from gbfilter.numerics.quadrature import log_integral, stretched_grid

LOG_2PI = math.log(2 * math.pi)
# An integrand is cut off where its logarithm has fallen by this much.
_NEGLIGIBLE = 35.0
STUDENT_NODES = 12


@dataclass(frozen=True, eq=False)
class Mixing(ABC):
    """A law with one `shape` parameter, for vectors of at most `size` entries."""

    shape: Array
    size: int = 1

    @abstractmethod
    def log_moment(self, power: Array, distance: Array) -> Array:
        """`log E[λ^(−power) exp(−distance / 2λ)]`."""

    @abstractmethod
    def nodes(self, centre: Array, count: Array) -> tuple[Array, Array]:
        """`log λ` and log weights on a last axis, for an integrand that peaks near `centre`."""

    @abstractmethod
    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        """Draws of `λ`."""

    @abstractmethod
    def mean(self) -> Array:
        """`E[λ]`, which may be infinite."""

    def prepare(self) -> None:
        """Compute ahead whatever every call needs, so that an inner loop does not."""
        return

    def log_density(self, distance: Array, count: Array) -> Array:
        """The mixture's log density, for `R = I`."""
        value = self.log_moment(jnp.maximum(count, 1) / 2, distance) - count / 2 * LOG_2PI
        return jnp.where(count > 0, value, 0.0)

    def weight(self, distance: Array, count: Array) -> Array:
        """`E[1/λ]` given the distance."""
        power = jnp.maximum(count, 1) / 2
        return jnp.exp(self.log_moment(power + 1, distance) - self.log_moment(power, distance))

    def finite_mean(self) -> Array:
        """`E[λ]`, or 1 where that is infinite."""
        mean = self.mean()
        return jnp.where(jnp.isinf(mean), 1.0, mean)

    def large(self) -> Array:
        """A value that `λ` seldom exceeds: one standard deviation up, in its logarithm."""
        log_scales, log_weights = self.nodes(jnp.zeros_like(self.shape), jnp.zeros(()))
        weights = jax.nn.softmax(log_weights)
        mean = jnp.sum(weights * log_scales, axis=-1, keepdims=True)
        return jnp.exp(
            mean[..., 0] + jnp.sqrt(jnp.sum(weights * (log_scales - mean) ** 2, axis=-1))
        )


class StudentMixing(Mixing):
    """`1/λ ~ Gamma(ν/2, ν/2)`."""

    def log_moment(self, power: Array, distance: Array) -> Array:
        half = self.shape / 2
        normalizer = gammaln(half + power) - gammaln(half) - power * jnp.log(half)
        return normalizer - (half + power) * jnp.log1p(distance / self.shape)

    def weight(self, distance: Array, count: Array) -> Array:
        return (self.shape + count) / (self.shape + distance)

    def nodes(self, centre: Array, count: Array) -> tuple[Array, Array]:
        grid, log_weights = stretched_grid(centre, jnp.sqrt(2 / (self.shape + count)))
        return grid, log_weights + _log_gamma_density(-grid, self.shape[..., None] / 2)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.shape / 2 / jax.random.gamma(key, self.shape / 2, shape)

    def mean(self) -> Array:
        return _pareto_mean(self.shape)


class SlashMixing(Mixing):
    """`1/λ ~ Beta(ν/2, 1)`."""

    def log_moment(self, power: Array, distance: Array) -> Array:
        a, b = jnp.broadcast_arrays(power + self.shape / 2, distance / 2)
        mode = jnp.log(jnp.maximum(b / a, 1))
        low, high = jnp.maximum(mode - _steep_reach(a), 0), mode + _gentle_reach(a)
        integral = log_integral(lambda x: -a[..., None] * x - b[..., None] * jnp.exp(-x), low, high)
        return jnp.log(self.shape / 2) + integral

    def nodes(self, centre: Array, count: Array) -> tuple[Array, Array]:
        grid, log_weights = stretched_grid(jnp.maximum(centre, 0), jnp.ones_like(self.shape))
        log_scales, rate = jax.nn.softplus(grid), self.shape[..., None] / 2
        return log_scales, log_weights + jax.nn.log_sigmoid(grid) + jnp.log(
            rate
        ) - rate * log_scales

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jnp.exp(2 / self.shape * jax.random.exponential(key, shape))

    def mean(self) -> Array:
        return _pareto_mean(self.shape)


class GammaMixing(Mixing):
    """`λ ~ Gamma(ν/2, ν/2)`, which gives the variance-gamma distribution."""

    def log_moment(self, power: Array, distance: Array) -> Array:
        floor = jnp.finfo(jnp.result_type(float)).eps ** 2  # the density may have a pole at 0
        half, power, b = jnp.broadcast_arrays(
            self.shape / 2, power, jnp.maximum(distance / 2, floor)
        )
        order = half - power
        root = jnp.sqrt(order**2 + 4 * half * b) + jnp.abs(order)
        mode = jnp.where(order > 0, root / (2 * half), 2 * b / root)
        right, left = half * mode, b / mode
        low = jnp.log(mode) - jnp.minimum(_steep_reach(left), _gentle_reach(right))
        high = jnp.log(mode) + jnp.minimum(_steep_reach(right), _gentle_reach(left))

        def log_fn(x: Array) -> Array:
            kernel = power[..., None] * x + b[..., None] * jnp.exp(-x)
            return _log_gamma_density(x, half[..., None]) - kernel

        return log_integral(log_fn, low, high)

    def nodes(self, centre: Array, count: Array) -> tuple[Array, Array]:
        width = jax.lax.rsqrt(self.shape * jnp.exp(centre) + count / 2 + 0.5)
        grid, log_weights = stretched_grid(centre, jnp.minimum(width, 0.8))
        return grid, log_weights + _log_gamma_density(grid, self.shape[..., None] / 2)

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        return jax.random.gamma(key, self.shape / 2, shape) * 2 / self.shape

    def mean(self) -> Array:
        return jnp.ones_like(self.shape)


def student_scales(df: Array) -> tuple[Array, Array]:
    """`log λ` and log weights, on a last axis, of a few Gaussians that add up to a Student-t.

    It is the trapezoid rule, on a grid that widens into the tail.
    """
    even = 1.05 * jnp.arange(STUDENT_NODES) - 2.7
    tail, width = jnp.maximum(even, 0), jnp.sqrt(2 / jnp.maximum(df, 1.0))[..., None]
    grid = width * (even + 0.012 * tail**3)
    log_weights = _log_gamma_density(-grid, df[..., None] / 2) + jnp.log1p(0.036 * tail**2)
    return grid, jax.nn.log_softmax(log_weights)


def _log_gamma_density(x: Array, half: Array) -> Array:
    """The density of the logarithm of a `Gamma(half, half)` variable."""
    return half * (jnp.log(half) + x - jnp.exp(jnp.minimum(x, 80))) - gammaln(half)


def _pareto_mean(df: Array) -> Array:
    return jnp.where(df > 2, df / jnp.where(df > 2, df - 2, 1.0), jnp.inf)


def _gentle_reach(rate: Array) -> Array:
    """A `t` from which `rate · (e^(−t) − 1 + t)` makes an integrand negligible."""
    return _NEGLIGIBLE / rate + jnp.sqrt(2 * _NEGLIGIBLE / rate)


def _steep_reach(rate: Array) -> Array:
    """The same for `rate · (e^t − 1 − t)`."""
    return jnp.log1p(_gentle_reach(rate))
