"""Covariances held as roots: any matrix `A`, square or not, stands for `A Aᵀ`.

A root cannot describe a negative variance, and it spans twice the range of a covariance before
rounding bites. A direction with no variance is recognised relative to its own row's size, so there
is no jitter and no tolerance that depends on units.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

# Up to this many rows, straight-line arithmetic lets XLA compile the time loop as one native loop.
UNROLLED_ROWS = 6
# From this many rows, LAPACK's blocked routines outrun a row-by-row loop.
LAPACK_ROWS = 20
# jaxlib spreads a large batch of LAPACK calls over XLA's threads and waits on one of them, so two
# at once can deadlock. Small systems are therefore solved here, and a batch of QRs goes one by one.
_SUBSTITUTED_ROWS = 32
# A covariance may miss being positive semi-definite by this share of its variances: enough for a
# singular matrix that was built in float32.
_INDEFINITE_SHARE = 1e-4
# The rounding in a computed covariance, as a power of the machine epsilon: 4e-11 in float64.
_ROUNDED_TERMS = 2 / 3


class Split(NamedTuple):
    """Rows rewritten as `loadings · u + remainder · v`, for independent white `u` and `v`."""

    loadings: Float[Array, "rows count"]
    remainder: Float[Array, "rows width"]


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 in place of infinity at 0."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


def variances(root: Float[Array, "*rows width"]) -> Float[Array, " *rows"]:
    """The diagonal of `root · rootᵀ`."""
    return jnp.sum(root * root, axis=-1)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diag`, as a sum that XLA can fuse into a small loop."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0.0), axis=-1)


def by_rows(
    update: Callable[[Any, Any], tuple[Any, Array]], start: Any, count: int
) -> tuple[Any, Array]:
    """Scan `update` over `range(count)`, and stack its outputs along the last axis."""
    if count > UNROLLED_ROWS:
        start, stacked = lax.scan(update, start, jnp.arange(count))
        return start, jnp.moveaxis(stacked, 0, -1)
    outputs = []
    for index in range(count):
        start, output = update(start, index)
        outputs.append(output)
    return start, jnp.stack(outputs, axis=-1)


def orthogonalize(rows: Float[Array, "rows width"], count: int) -> Split:
    """Express every row through the span of the first `count`, by modified Gram-Schmidt.

    The top of `loadings` is lower triangular. A row that adds nothing to those above it gets a zero
    column. It stays in the sweep, which keeps first derivatives exact where the rank changes.
    """
    if count == 0:
        return Split(rows[:, :0], rows)
    rounding = (8 * jnp.finfo(rows.dtype).eps) ** 2 * variances(rows[:count])

    def eliminate(rows: Array, index: Any) -> tuple[Array, Array]:
        pivot = rows[index]
        products = jnp.sum(rows * pivot, axis=-1)
        variance = products[index]
        spent = (variance < rounding[index]) | (variance == 0)
        products, variance = jnp.where(spent, 0.0, products), jnp.where(spent, 1.0, variance)
        return rows - _ratio(products, variance)[:, None] * pivot, products / jnp.sqrt(variance)

    remainder, loadings = by_rows(eliminate, rows, count)
    return Split(loadings, remainder)


@jax.custom_jvp
def _ratio(top: Array, bottom: Array) -> Array:
    """A quotient whose derivative does not square `bottom`, which would halve its range."""
    return top / bottom


@_ratio.defjvp
def _ratio_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    ratio = _ratio(*primals)
    return ratio, (tangents[0] - ratio * tangents[1]) / primals[1]


def compress(rows: Float[Array, "rows width"], count: int) -> Split:
    """Like `orthogonalize`, but free to give a row that adds nothing a direction of its own."""
    if LAPACK_ROWS <= count <= rows.shape[1]:
        return _householder(rows, count)
    return orthogonalize(rows, count)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _householder(rows: Array, count: int) -> Split:
    return sequential_vmap(partial(_by_qr, count=count))(rows)


def _by_qr(rows: Array, count: int) -> Split:
    if count == len(rows):
        upper = jnp.linalg.qr(rows.T, mode="r")
        return Split(upper.T * jnp.where(jnp.diag(upper) < 0, -1, 1), jnp.zeros_like(rows))
    basis, upper = jnp.linalg.qr(rows[:count].T)
    others = rows[count:] @ basis
    loadings = jnp.concatenate([upper.T, others]) * jnp.where(jnp.diag(upper) < 0, -1, 1)
    return Split(loadings, jnp.pad(rows[count:] - others @ basis.T, ((count, 0), (0, 0))))


@_householder.defjvp
def _householder_jvp(count: int, primals: Any, tangents: Any) -> tuple[Split, Split]:
    # The derivative of a QR factorization is NaN for a singular matrix.
    return jax.jvp(lambda rows: orthogonalize(rows, count), primals, tangents)


def solve_lower(lower: Float[Array, "n n"], vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Forward substitution. Where a column is zero, the entry is what the others left over."""
    size = len(vector)
    if size == 0:
        return vector
    lower = lower + jnp.diag(diagonal(lower) == 0)
    if size > _SUBSTITUTED_ROWS:
        return solve_triangular(lower, vector, lower=True)

    def substitute(left: Array, index: Any) -> tuple[Array, Array]:
        entry = left[index] / lower[index, index]
        return left - entry * lower[:, index], entry

    return by_rows(substitute, vector, size)[1]


@partial(jnp.vectorize, signature="(n,n)->(n,n)")
def covariance_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A root of a covariance that may be singular, by Cholesky's method with diagonal pivoting.

    It is NaN if the matrix is not symmetric and positive semi-definite.
    """
    scales = lax.stop_gradient(jnp.abs(jnp.diag(covariance)))
    root, valid = _pivoted_cholesky(covariance, scales, _INDEFINITE_SHARE)
    return root * jnp.where(valid, 1.0, jnp.nan)


@partial(jnp.vectorize, signature="(n,n),(n,n)->(n,n)")
def covariance_difference(
    first: Float[Array, "n n"], second: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """`first - second`, made positive semi-definite if it misses that only by their rounding."""
    difference = first - second
    fixed = lax.stop_gradient(difference)
    scales = lax.stop_gradient(jnp.maximum(jnp.abs(diagonal(first)), jnp.abs(diagonal(second))))
    root, valid = _pivoted_cholesky(fixed, scales, jnp.finfo(fixed.dtype).eps ** _ROUNDED_TERMS)
    return jnp.where(valid, root @ root.T + (difference - fixed), difference)


def _pivoted_cholesky(covariance: Array, scales: Array, share_left: Any) -> tuple[Array, Array]:
    """A root, and whether what it leaves out is within a share of the variances `scales`."""
    size = len(covariance)
    rounding = 4 * size * jnp.finfo(covariance.dtype).eps

    def eliminate(left: Array, _: Any) -> tuple[Array, Array]:
        share = jnp.diag(left) / jnp.where(scales == 0, 1.0, scales)
        index = jnp.argmax(share)
        spent = share[index] <= rounding
        column = jnp.where(spent, 0.0, left[index])
        column /= jnp.sqrt(jnp.where(spent, 1.0, column[index]))
        return left - column[:, None] * column, column

    left, columns = lax.scan(eliminate, covariance, length=size)
    scale = jnp.sqrt(scales)
    return columns.T, jnp.all(jnp.abs(left) <= share_left * scale[:, None] * scale)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def symmetric_root(matrix: Float[Array, "n n"], floor: float = 0.0) -> tuple[Array, Array]:
    """The symmetric root of a matrix with no eigenvalue below `floor`, and the root's inverse."""
    roots, vectors = _spectrum(matrix, floor)
    return (vectors * roots) @ vectors.T, (vectors * _reciprocal(roots)) @ vectors.T


@symmetric_root.defjvp
def _symmetric_root_jvp(floor: float, primals: Any, tangents: Any) -> Any:
    # The derivative of `eigh` is NaN where eigenvalues repeat, as an ensemble's do.
    roots, vectors = _spectrum(primals[0], floor)
    rotated = vectors.T @ tangents[0] @ vectors * _reciprocal(roots[:, None] + roots)
    change = vectors @ rotated @ vectors.T
    root, inverse = symmetric_root(primals[0], floor)
    return (root, inverse), (change, -inverse @ change @ inverse)


def _spectrum(matrix: Array, floor: float) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return jnp.sqrt(jnp.maximum(values, floor)), vectors


def _reciprocal(x: Array) -> Array:
    return jnp.where(x == 0, 0.0, 1 / jnp.where(x == 0, 1.0, x))
