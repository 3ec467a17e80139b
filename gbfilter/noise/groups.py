"""Entries of an observation that share one random scale, and the predictive density they give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp

from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.numerics.mixing import LOG_2PI, Mixing
from gbfilter.numerics.roots import variances


class Groups(NamedTuple):
    """From entry `start`, `number` groups of `size` entries. With no `mixing` they are Gaussian."""

    start: int
    number: int
    size: int
    mixing: Mixing | None = None

    def of(self, array: Array) -> Array:
        """These entries of an array, with an axis for the groups and one for their entries."""
        rows = array[self.start : self.start + self.number * self.size]
        return rows.reshape(self.number, self.size, *array.shape[1:])

    def total(self, array: Array) -> Array:
        """The sum over each group."""
        return jnp.sum(self.of(array), axis=1)

    def spread_out(self, values: Array) -> Array:
        """One value for each group, as one for each entry."""
        return jnp.repeat(jnp.broadcast_to(values, (self.number,)), self.size)


def partition(size: int, by_entry: bool, mixing: Mixing | None = None) -> Groups:
    """Each entry on its own, or all together."""
    return Groups(0, size, 1, mixing) if by_entry else Groups(0, 1, size, mixing)


class Prediction(NamedTuple):
    """An observation's log density, and for each part the most probable `1/λ` of each group.

    Under a wide forecast an error may be the state's or the sensor's, and the iteration has a fixed
    point for each. Started from these weights, it finds the more probable one.
    """

    log_density: Array
    weights: list[Array]


def predict(innovation: Innovation, parts: Sequence[Groups], local: bool) -> Prediction:
    """`log ∫ N(residual; 0, spread · spreadᵀ + λR) dλ`, by quadrature.

    That is exact for one group. For several, their dependence through the state is taken from the
    Gaussian with each group's most fitting scale; or, for a `local` solver, left out.
    """
    white, log_scale = innovation.whitened(by_entry=all(part.size == 1 for part in parts))
    total, gaussian, weights, modes = jnp.zeros(()), jnp.zeros(()), [], []
    for part in parts:
        each = Innovation(*map(part.of, white))
        count, plain = part.total(white.observed), jax.vmap(lambda i: i.analyse())(each)
        if part.mixing is None:
            weight, log_density = jnp.ones(part.number), plain.log_density
            modes.append(weight)
        else:
            uncertainty = part.total(
                1 - 1 / (1 + variances(white.spread))
            )  # even if the residual is 0
            weight = part.mixing.weight(plain.distance + uncertainty, count)
            log_scales, log_weights = part.mixing.nodes(-jnp.log(weight), count)
            log_scales = jnp.broadcast_to(log_scales, (part.number, log_scales.shape[-1]))
            terms = log_weights + jax.vmap(_at_scales)(each, log_scales)
            log_density = logsumexp(terms, axis=-1)
            mode = jnp.take_along_axis(log_scales, jnp.argmax(terms, axis=-1)[:, None], axis=-1)
            modes.append(jax.lax.stop_gradient(jnp.where(count > 0, jnp.exp(-mode[:, 0]), 1.0)))
        total += jnp.sum(jnp.where(count > 0, log_density, 0.0))
        gaussian += jnp.sum(jax.vmap(_weighted_density)(each, weight))
        weights.append(part.spread_out(weight))
    if sum(part.number for part in parts) > 1 and not local:
        factor = jnp.sqrt(jnp.concatenate(weights))
        joint = innovation._replace(
            residual=factor * innovation.residual, spread=factor[:, None] * innovation.spread
        )
        return Prediction(total + joint.analyse().log_density - gaussian, modes)
    return Prediction(total - log_scale, modes)


def _weighted_density(white: Innovation, weight: Array) -> Array:
    return white.adjusted(Adjustment(weight)).analyse().log_density


@jax.custom_jvp
def _at_scales(white: Innovation, log_scales: Array) -> Array:
    """The Gaussian log density at each scale, along the axes of the spread."""
    axes, lengths, _ = jnp.linalg.svd(white.spread, full_matrices=False)
    if len(white.residual) == 1:
        axes, lengths = jnp.ones((1, 1)), jnp.sqrt(variances(white.spread))
    along = white.residual @ axes
    across = variances(white.residual - axes @ along) if axes.shape[0] > axes.shape[1] else 0.0
    precisions = jnp.exp(-log_scales)
    gains = precisions[:, None] * lengths**2
    distance = precisions * (across + jnp.sum(along**2 / (1 + gains), axis=-1))
    log_determinant = jnp.sum(jnp.log1p(gains), axis=-1)
    return -0.5 * (distance + log_determinant + jnp.sum(white.observed) * (log_scales + LOG_2PI))


@_at_scales.defjvp
def _at_scales_jvp(primals: Any, tangents: Any) -> Any:
    # The derivative of an SVD is NaN where lengths repeat, as they do in any isotropic model.
    def directly(white: Innovation, log_scales: Array) -> Array:
        densities = jax.vmap(_weighted_density, (None, 0))(white, jnp.exp(-log_scales))
        return densities - jnp.sum(white.observed) / 2 * log_scales

    return jax.jvp(directly, primals, tangents)
