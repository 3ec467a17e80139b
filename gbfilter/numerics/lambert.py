"""Both real branches of Lambert's W, in logarithms."""

import jax.numpy as jnp
from jax import Array, lax

_NEWTON_STEPS = 12


def log_branches(excess: Array) -> tuple[Array, Array]:
    """`log(−W₀(z))` and `log(−W₋₁(z))` at `z = −exp(−1 − excess)`; they meet at `excess = 0`.

    These are the roots of `eˣ − 1 − x = excess`. That is convex, so Newton's method converges
    from outside them.
    """
    reach = excess + jnp.sqrt(2 * excess)

    def improve(_: int, x: Array) -> Array:
        slope = jnp.expm1(x)
        return x - (slope - x - excess) / jnp.where(slope == 0, 1.0, slope)

    lower, upper = lax.fori_loop(0, _NEWTON_STEPS, improve, jnp.stack([-reach, jnp.log1p(reach)]))
    return lower, upper
