"""Choose which of several readings to take for outliers, since there are too many sets to list."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.numerics.innovation import Innovation, noise_root
from gbfilter.numerics.roots import diagonal, orthogonalize, solve_lower

# A random set keeps the likeliest one's verdict on about all but this many of the readings.
_REDRAWN = 0.5


def likeliest_outliers(
    innovation: Innovation, scales: Float[Array, "sizes p"], log_odds: Float[Array, "sizes p"]
) -> Int[Array, " p"]:
    """The size of each reading's outlier, or 0. The best is added for as long as one helps."""
    innovation, scales, log_odds = lax.stop_gradient((innovation, scales, log_odds))
    count = len(innovation.residual)
    root = jnp.hstack([innovation.spread, noise_root(innovation.filled_noise())])
    lower = orthogonalize(root, count).loadings
    inverse = jax.vmap(solve_lower, (None, 1), 1)(lower, jnp.eye(count))

    def add_one(_: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes, precision = found
        pull, widening = precision @ innovation.residual, 1 + scales**2 * diagonal(precision)
        gains = log_odds + ((pull * scales) ** 2 / widening - jnp.log(widening)) / 2
        gains = jnp.where(sizes == 0, gains, -jnp.inf)
        size, entry = jnp.divmod(jnp.argmax(gains), count)
        helps, column = gains[size, entry] > 0, precision[entry]
        loss = jnp.outer(column, column) * scales[size, entry] ** 2 / widening[size, entry]
        chosen = helps & (jnp.arange(count) == entry)
        return jnp.where(chosen, size + 1, sizes), precision - helps * loss

    return lax.fori_loop(0, count, add_one, (jnp.zeros(count, int), inverse.T @ inverse))[0]


def drawn_outliers(key: Array, likeliest: Array, log_odds: Array) -> tuple[Array, Array]:
    """A random set, mostly near the likeliest but possibly any other; and its log probability."""
    possible = jnp.moveaxis(log_odds, -2, -1) > -1e20
    possible = jnp.concatenate([jnp.ones_like(possible[..., :1]), possible], axis=-1)
    redrawn = _REDRAWN / likeliest.shape[-1]
    chances = redrawn * possible / jnp.sum(possible, axis=-1, keepdims=True)
    chances += (1 - redrawn) * jax.nn.one_hot(likeliest, possible.shape[-1])
    sizes = jax.random.categorical(key, jnp.log(chances))
    return sizes, jnp.sum(jnp.log(jnp.take_along_axis(chances, sizes[..., None], -1)), (-2, -1))
