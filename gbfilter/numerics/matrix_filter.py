"""The likelihood of a linear-Gaussian system that is given by its matrices. It knows no program.

This is the augmented Kalman filter of de Jong (1991). The filter runs as if the first state were
known, and carries each mean's loadings on that state as extra columns. What is left is a regression
of the whitened innovations on the first state, which is solved once, at the end. So a flat or vague
start never enters a covariance.

Covariances are several times cheaper than their roots, and lose twice as many digits. The filter
therefore estimates its own rounding error, and gives NaN where that could matter.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from gbfilter.numerics.roots import by_rows, diagonal
from gbfilter.runtime.fast_loops import reversible_scan

# The rounding error that a log likelihood may have: in itself, and as a share of its value.
_ABSOLUTE_ERROR, _RELATIVE_ERROR = 1e-5, 1e-7


class System(NamedTuple):
    """At each step, `[prediction − observation; next state] = offset + dynamics · state + noise`.

    There are `p` observed entries and `n` states. A matrix that changes has a first axis for time.
    """

    dynamics: Float[Array, "*time p+n n"]
    covariance: Float[Array, "*time p+n p+n"]
    """That of the noise. If none enters the state, it may have the first `p` rows and columns."""
    offset: Float[Array, "time p+n"]
    observed: Bool[Array, "time p"]


class Start(NamedTuple):
    """The first state is `mean + loadings · δ`. Each entry of `δ` is standard normal or `flat`."""

    mean: Float[Array, " n"]
    loadings: Float[Array, "n m"]
    flat: Bool[np.ndarray, " m"]


class _Innovations(NamedTuple):
    whitened: Float[Array, "*time p 1+n"]
    """Each one if the first state is its mean, and then its loadings on that state."""
    terms: Float[Array, "*time p 3"]
    """The log of 2π times its variance, its precision, and its variance before this step."""


def log_likelihood(system: System, start: Start, steps: Array) -> Array:
    """That of the first `steps` rows, integrated over the start. It has one reverse derivative."""
    whitened, terms = _filter(system, start.mean, steps)
    squares, log_determinant, error_growth = _regression(
        whitened.reshape(-1, whitened.shape[-1]), start
    )
    log_variances, precisions, variances = jnp.sum(terms, axis=0).T
    log_determinant += jnp.sum(log_variances) - start.flat.sum() * math.log(math.tau)
    total = -(squares + log_determinant) / 2
    # A small variance that follows a large one is left with the large one's rounding.
    error = jnp.finfo(total.dtype).eps * (error_growth + precisions @ variances / steps)
    return jnp.where(error < _ABSOLUTE_ERROR + _RELATIVE_ERROR * jnp.abs(total), total, jnp.nan)


def _filter(system: System, mean: Array, steps: Array) -> _Innovations:
    (length, count), size = system.observed.shape, len(mean)
    varying = {name: x for name, x in system._asdict().items() if x.ndim == 3}
    rows = varying | {"offset": system.offset, "observed": system.observed}

    def step(carry: tuple[Array, Array], row: dict[str, Array]) -> tuple[Any, _Innovations]:
        (columns, covariance), (dynamics, noise, offset, observed) = carry, system._replace(**row)
        columns = dynamics @ columns + offset[:, None] * (jnp.arange(1 + size) == 0)
        noise = jnp.pad(noise, (0, count + size - len(noise)))
        return _condition(columns, dynamics @ covariance @ dynamics.T + noise, observed)

    def step_without_noise(carry: Any, row: dict[str, Array]) -> tuple[Any, _Innovations]:
        # The observation's loadings on the first state need only a vector's worth of work.
        (mean, loadings), (dynamics, noise, offset, observed) = carry, system._replace(**row)
        mean = dynamics @ mean + offset
        _, found = _condition(jnp.hstack([mean[:count, None], loadings]), noise, observed)
        return (mean[count:], loadings @ dynamics[count:]), found

    if system.covariance.shape[-1] == count and "dynamics" not in varying:
        first = mean, system.dynamics[:count]
        return reversible_scan(step_without_noise, first, rows, length, steps)
    first = jnp.hstack([mean[:, None], jnp.eye(size)]), jnp.zeros((size, size))
    return reversible_scan(step, first, rows, length, steps)


def _condition(columns: Array, covariance: Array, observed: Array) -> tuple[Any, _Innovations]:
    """Condition on each observed entry in turn, and return the moments of the rows after them."""
    count, before = len(observed), covariance

    def on_entry(moments: tuple[Array, Array], entry: Any) -> tuple[Any, Array]:
        (columns, covariance), seen = moments, observed[entry]
        variance = jnp.where(seen, covariance[entry, entry], 1.0)
        scale = seen * lax.rsqrt(variance)
        whitened, gain = scale * columns[entry], scale * covariance[entry]
        moments = columns - gain[:, None] * whitened, covariance - gain[:, None] * gain
        sizes = lax.stop_gradient((scale**2, before[entry, entry]))
        terms = seen * jnp.stack([jnp.log(math.tau * variance), *sizes])
        return moments, jnp.concatenate([whitened, terms])

    (columns, covariance), found = by_rows(on_entry, (columns, covariance), count)
    return (columns[count:], covariance[count:, count:]), _Innovations(found[:-3].T, found[-3:].T)


def _regression(whitened: Array, start: Start) -> tuple[Array, Array, Array]:
    """The least squares over `δ`, its precision's log determinant, and the growth of rounding."""
    products = whitened.T @ whitened
    precision = start.loadings.T @ products[1:, 1:] @ start.loadings + np.diag(1.0 * ~start.flat)
    fixed = lax.stop_gradient(precision)
    inverse, pivots = _inverse(fixed)
    # The squares are summed afresh, since taking them from `products` would cancel. They are least
    # at `δ`, so neither its error nor its derivative reaches them.
    delta = lax.stop_gradient(-inverse @ (products[0, 1:] @ start.loadings))
    residuals = whitened @ jnp.append(1.0, start.loadings @ delta)
    squares = residuals @ residuals + jnp.sum(~start.flat * delta**2)
    log_determinant = jnp.sum(jnp.log(pivots)) + jnp.sum(inverse * (precision - fixed))
    condition = 1 + jnp.sum(diagonal(fixed) * diagonal(inverse))
    return squares, log_determinant, (condition + jnp.sqrt(squares)) * jnp.sqrt(1 + products[0, 0])


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """A positive definite matrix's inverse and pivots, by the sweep operator (Goodnight, 1979)."""
    if not (size := len(matrix)):
        return matrix, jnp.ones(0)

    def sweep(matrix: Array, index: Array) -> tuple[Array, Array]:
        own, pivot = jnp.arange(size) == index, matrix[index, index]
        row = jnp.where(own, -1.0, matrix[index])
        return jnp.where(own[:, None] | own, 0.0, matrix) - row[:, None] * row / pivot, pivot

    swept, pivots = lax.scan(sweep, matrix, jnp.arange(size))
    return -swept, pivots
