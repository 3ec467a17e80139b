"""Condition on an observation when some directions have a flat prior.

A diffuse vector is `mean + root · u + flat · δ`, where `u` is white and `δ` has Lebesgue measure.
A reading that sees `δ` can be solved for one of its entries. That uses the reading up, and leaves
an ordinary Gaussian analysis of the others. The result is the exact initial filter of Durbin and
Koopman (2012, chapter 5), for any rank and any correlation between the readings.

Whether a reading sees `δ` is a question of rank. An entry of `flat` is set to zero when it is only
the rounding left by the terms that were summed to make it, so units do not enter the answer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from gbfilter.numerics.innovation import Innovation
from gbfilter.numerics.roots import UNROLLED_ROWS, diagonal, orthogonalize

# As powers of the machine epsilon: 4e-11 and 3e-13 in float64.
_CANCELLED, _ROUNDED_ZERO = 2 / 3, 0.8


class Elimination(NamedTuple):
    """Which readings were solved for entries of `δ`, in up to `s` rounds, and what that does."""

    picks: Float[Array, "s p"]
    """Each round's reading as a unit vector, or zero if none was left that sees `δ`."""
    reading_gain: Float[Array, "p s"]
    target_gain: Float[Array, "n s"]
    flat: Float[Array, "n k"]
    """The targets' loadings on what is left of `δ`. A solved entry's column is zero."""
    log_jacobian: Float[Array, ""]
    """The log of the integral of those readings' density over the solved entries."""

    @property
    def used(self) -> Bool[Array, " p"]:
        """The readings that a flat direction explains."""
        return jnp.any(self.picks != 0, axis=0)


class Reduced(NamedTuple):
    """The ordinary Gaussian analysis that is left after an `Elimination`."""

    innovation: Innovation
    """The used readings are missing from it, and their errors have joined its white vector."""
    shift: Float[Array, " n"]
    root: Float[Array, "n width"]


def mapped(matrix: Float[Array, "m n"], flat: Float[Array, "n k"]) -> Float[Array, "m k"]:
    """`matrix @ flat`, with an exact zero wherever there would be only rounding."""
    # A rotation by a right angle holds cos(π/2) = 6e-17, which must not pass for information.
    largest = jnp.max(jnp.abs(matrix), axis=1, keepdims=True, initial=0)
    matrix = _zeroed(matrix, jnp.minimum(largest, 1), _ROUNDED_ZERO)
    return _zeroed(matrix @ flat, jnp.abs(matrix) @ jnp.abs(flat), _CANCELLED)


def is_undetermined(flat: Float[Array, "n k"]) -> Bool[Array, " n"]:
    """Which rows depend on `δ`."""
    return jnp.any(flat != 0, axis=-1)


def eliminate(
    innovation: Innovation, readings: Float[Array, "p k"], targets: Float[Array, "n k"]
) -> Elimination:
    """Gaussian elimination of `δ`, given the loadings on it of the readings and of some targets.

    Each round uses the reading that is most precise about an entry of `δ`.
    """
    count, rounds = len(readings), min(readings.shape)
    # One reading needs no choice, and a batch of filters can then share all of this.
    variance = lax.stop_gradient(innovation.variances()) if count > 1 else jnp.ones(count)
    scale = jnp.sqrt(jnp.where(jnp.isfinite(variance) & (variance > 0), variance, 1.0))

    def solve_one(carry: tuple[Array, Array], slot: Array) -> tuple[Any, Any]:
        rows, gain = carry
        pick = _largest(jnp.max(jnp.abs(rows[:count]), axis=1) / scale)
        pivot_row = pick @ rows[:count]
        column = _largest(jnp.abs(pivot_row))
        pivot = jnp.where(jnp.any(column != 0), pivot_row @ column, 1.0)
        multiples = (rows @ column / pivot)[:, None]
        gain += multiples * (slot - pick @ gain[:count])
        removed = multiples * pivot_row
        rows = _zeroed(rows - removed, jnp.abs(removed), _CANCELLED) * (1 - column)
        return (rows, gain), (pick, jnp.log(jnp.abs(pivot)))

    rows = jnp.vstack([jnp.where(innovation.observed[:, None], readings, 0.0), targets])
    start = (rows, jnp.zeros((len(rows), rounds)))
    if rounds == 0:
        return Elimination(
            readings[:, :0].T, readings[:, :0], targets[:, :0], targets, jnp.zeros(())
        )
    (rows, gain), (picks, logs) = lax.scan(
        solve_one, start, jnp.eye(rounds), unroll=rounds <= UNROLLED_ROWS
    )
    return Elimination(picks, gain[:count], gain[count:], rows[count:], -jnp.sum(logs))


def reduce(
    innovation: Innovation,
    elimination: Elimination,
    targets: Float[Array, "n m"],
    error_scale: Array | float = 1.0,
) -> Reduced:
    """Substitute the used readings into the others, and into `targets · u`.

    The errors of the used readings are multiplied by `error_scale`: one number, or one for each.
    """
    residual, spread, noise, observed, magnitude = innovation
    picks, reading_gain, target_gain, *_ = elimination
    rounds = len(picks)
    if noise.ndim == 1:
        errors = picks.T * noise[:, None]
    else:  # the part of every error that goes with those of the used readings
        loadings, remainder = orthogonalize(jnp.vstack([picks @ noise, noise]), rounds)
        errors, noise = loadings[rounds:], remainder[rounds:]
    spread = jnp.hstack([spread, errors * jnp.reshape(error_scale, (-1, 1))])
    used_residual, used_spread = picks @ residual, picks @ spread
    rest = Innovation.of(
        residual,
        observed & ~elimination.used,
        reading_gain @ used_residual,
        spread - reading_gain @ used_spread,
        noise,
    )
    return Reduced(
        rest._replace(magnitude=magnitude + jnp.abs(reading_gain) @ (picks @ magnitude)),
        target_gain @ used_residual,
        jnp.pad(targets, ((0, 0), (0, rounds))) - target_gain @ used_spread,
    )


def log_volume(basis: Float[Array, "k k"]) -> Float[Array, ""]:
    """The log of the volume that the nonzero columns span."""
    lengths = diagonal(orthogonalize(basis.T, len(basis)).loadings)
    return jnp.sum(jnp.log(jnp.where(lengths == 0, 1.0, lengths)))


def _zeroed(values: Array, sizes: Array, power: float) -> Array:
    """Zero for the values that are negligible beside `sizes`. They keep their derivatives."""
    negligible = jnp.abs(values) <= jnp.finfo(values.dtype).eps ** power * sizes
    return values - lax.stop_gradient(jnp.where(negligible, values, 0.0))


def _largest(sizes: Array) -> Array:
    """The unit vector of the largest entry, or zero if all are zero."""
    return ((jnp.arange(len(sizes)) == jnp.argmax(sizes)) & (sizes > 0)).astype(sizes.dtype)
