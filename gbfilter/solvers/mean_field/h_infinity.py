"""The H∞ correction of Das and others, §V.

As printed, eq. 15 and 16 use an observation twice and give a covariance that is not diagonal. We
read them as inflating `d` to `d / (1 − γd)`, just before the next observation. Nothing in that
restrains an entry that the observation does not see, so we stop it at a ceiling.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

# γ · max d is searched on this many points, and then again and again around the best.
_POINTS, _ROUNDS, _LARGEST = 9, 4, 0.999
# The ceiling, in variances given no data. At 1 the correction is too weak for its intervals.
_HEADROOM = 100.0


def inflate(
    variance: Float[Array, " d"],
    no_data: Float[Array, " d"],
    unprojected: tuple[Float[Array, " d"], Float[Array, "d q"]],
    rows: Float[Array, "p d"],
    noise: Float[Array, "p p"],
) -> tuple[Array, Array]:
    """The inflated variances whose gain is nearest the unprojected covariance's, and `γ`.

    `unprojected` is a diagonal and the root of what is taken from it. The next observation is
    `rows` times the state, plus an error with covariance `noise`.
    """

    def gain(cross: Array) -> Array:
        return jnp.linalg.inv(cross @ rows.T + noise) @ cross

    diagonal, removed = unprojected
    target = gain(rows * diagonal - rows @ removed @ removed.T)
    ceiling = _HEADROOM * no_data
    free = variance < _LARGEST * ceiling
    largest = jnp.max(variance, where=free, initial=jnp.finfo(variance.dtype).tiny)

    def inflated(share: Array) -> Array:
        relative = jnp.where(free, variance, 0.0) / largest
        return jnp.clip(ceiling, variance, variance / (1 - share * relative))

    def narrow(bounds: Array, _: None) -> tuple[Array, Array]:
        shares = jnp.linspace(bounds[0], bounds[1], _POINTS)
        misfits = lax.map(
            lambda share: jnp.sum((gain(rows * inflated(share)) - target) ** 2), shares
        )
        best = jnp.argmin(misfits)
        return shares[jnp.clip(best + jnp.array([-1, 1]), 0, _POINTS - 1)], shares[best]

    share = lax.scan(narrow, jnp.array([0, _LARGEST]), length=_ROUNDS)[1][-1]
    return inflated(share), share / largest
