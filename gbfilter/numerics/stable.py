"""The positive stable law with Laplace transform `exp(−s^(α/2))`: the sub-Gaussian stable scale.

With `a = α/2`, Kanter (1975) writes `log λ = (1 − a)/a · (V(U) + G)`, for `U` uniform on `(0, π)`
and `G` Gumbel. The density is then an integral of a positive function, and so is every expectation
here: nothing cancels, however far into the tail. `U` is held as `τ = −log(1 − U/π)`.
"""

import math
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from gbfilter.numerics.mixing import Mixing
from gbfilter.numerics.quadrature import log_integral

_LARGEST_TAU = 85.0  # exp(−τ) is still a normal float32
# The table of nodes spans this much of log λ. From a log distance of `_POWER_LAW` on, the
# density is continued by its power law.
_SPAN, _POWER_LAW = 125.0, 45.0


class StableMixing(Mixing):
    """`shape` is `α`, in `(0, 2]`."""

    def prepare(self) -> None:
        self._table  # noqa: B018

    def log_moment(self, power: Array, distance: Array) -> Array:
        log_scales, log_weights = self._table
        capped = jnp.minimum(distance, math.exp(_POWER_LAW))
        terms = jnp.asarray(power)[..., None] * log_scales + capped[..., None] / 2 * jnp.exp(
            -log_scales
        )
        excess = jnp.log(jnp.maximum(distance * math.exp(-_POWER_LAW), 1))
        stable = logsumexp(log_weights - terms, axis=-1) - (power + self.shape / 2) * excess
        return jnp.where(self.shape == 2, -distance / 2, stable)

    def weight(self, distance: Array, count: Array) -> Array:
        return jnp.where(self.shape == 2, 1.0, super().weight(distance, count))

    def nodes(self, centre: Array, count: Array) -> tuple[Array, Array]:
        log_scales, log_weights = self._table
        # Beyond the table, slide it along the power law.
        slide = lax.stop_gradient(jnp.maximum(centre - _POWER_LAW, 0))[..., None]
        log_scales, alpha = log_scales + slide, self.shape[..., None]
        return jnp.where(alpha == 2, 0.0, log_scales), log_weights - alpha / 2 * slide

    def sample(self, key: Array, shape: tuple[int, ...]) -> Array:
        angle_key, gumbel_key = jax.random.split(key)
        tau = jnp.maximum(jax.random.exponential(angle_key, shape), 1e-10)
        a = self._index
        log_scale = (1 - a) / a * (_kanter(tau, a) + jax.random.gumbel(gumbel_key, shape))
        return jnp.where(self.shape == 2, 1.0, jnp.exp(log_scale))

    def mean(self) -> Array:
        return jnp.where(self.shape == 2, 1.0, jnp.inf)

    def log_prior(self, log_scales: Array) -> Array:
        """The density of `log λ`, at points on a last axis."""
        a = self._index[..., None]
        w = log_scales * a / (1 - a)
        low = _invert_kanter(w - 16 / a, a)
        high = _invert_kanter(jnp.logaddexp(_least_kanter(a), w + math.log(40)), a)

        def log_fn(tau: Array) -> Array:
            gap = jnp.minimum(_kanter(tau, a[..., None]) - w[..., None], 30)
            return gap - jnp.exp(gap) - tau

        apart = max(1e-12, 4 * float(jnp.finfo(low.dtype).eps))
        high = jnp.maximum(high, jnp.where(low == 0, 1e-6, low * (1 + apart)))
        return log_integral(log_fn, low, high) + jnp.log(a / (1 - a))

    @property
    def _index(self) -> Array:
        """`α/2`, kept far enough below 1 for `V` to be computed."""
        margin = jnp.finfo(jnp.result_type(float)).eps ** 0.5
        return jnp.minimum(self.shape / 2, 1 - margin)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Trapezoid nodes, spaced finely in the peak that forms as `α → 2` and evenly beyond it."""
        step, growth = min(0.25, math.sqrt(2 / self.size)), 0.15
        a = lax.stop_gradient(self._index)[..., None]
        width = (1 - a) / a
        fine, t = jnp.minimum(width, 1), jnp.arange(int(_SPAN / step))
        ramp = growth * (t - 9 / step) + jnp.log(fine)
        start = jnp.maximum(width * (_least_kanter(a) - 6), -60)
        log_scales = start + step * (fine * t + (1 - fine) * jax.nn.softplus(ramp) / growth)
        spacing = step * (fine + (1 - fine) * jax.nn.sigmoid(ramp))
        return log_scales, self.log_prior(log_scales) + jnp.log(spacing)


def _kanter(tau: Array, a: Array) -> Array:
    """`V`, which rises with `τ`."""
    angle, rest = -math.pi * jnp.expm1(-tau), math.pi * jnp.exp(-tau)
    sine = jnp.sin(jnp.minimum(angle, rest))
    inner = jnp.sin(jnp.minimum(a * angle, math.pi * (1 - a) + a * rest))
    return jnp.log(inner / sine) / (1 - a) + jnp.log(jnp.sin((1 - a) * angle) / inner)


def _least_kanter(a: Array) -> Array:
    return a / (1 - a) * jnp.log(a) + jnp.log1p(-a)


def _invert_kanter(value: Array, a: Array) -> Array:
    """The `τ` at which `V` reaches `value`, by bisection."""
    value, a = lax.stop_gradient((value, a))

    def halve(index: Array, low: Array) -> Array:
        middle = low + _LARGEST_TAU * 0.5 ** (index + 1.0)
        return jnp.where(_kanter(middle, a) < value, middle, low)

    return lax.fori_loop(0, 52, halve, jnp.zeros_like(value))
