"""A regression whose default prior does not depend on the regressors' units or origins."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

# The prior lets the regression be about this many times as large as the data.
_VAGUENESS = 100


def as_columns(x: Any) -> Array:
    """The regressors as a matrix, with a row for each step."""
    return jnp.reshape(jnp.asarray(x, float), (len(x), -1))


def prior_size(y: Any) -> Array:
    """For each series, the prior's root mean square of one regressor's effect."""
    size = jnp.sqrt(jnp.nanmean(jnp.square(y), axis=0))
    return _VAGUENESS * jnp.where(size > 0, size, 1.0)


def unit_information_root(x: Array, centred: bool) -> Array:
    """The Cholesky factor of `(xᵀx / rows)⁻¹`, the covariance of Zellner's g-prior.

    It gives every mixture of the columns the same prior, however they are shifted or scaled. A
    column that adds nothing to the others gets a variance of its own, so that the result is finite.
    """
    rows, count = x.shape
    sizes = jnp.sqrt(jnp.mean(x**2, axis=0))
    sizes = jnp.where(sizes > 0, sizes, 1.0)
    columns = ((x - centred * x.mean(axis=0)) / (sizes * rows**0.5))[:, ::-1]

    def upper_factor(ridge: Array) -> Array:
        return jnp.linalg.qr(jnp.vstack([columns, jnp.diag(ridge)]), mode="r")

    rounding = float(jnp.finfo(x.dtype).eps)
    redundant = jnp.abs(jnp.diag(upper_factor(jnp.full(count, rounding**0.8)))) < rounding**0.6
    upper = upper_factor(1.0 * redundant)
    inverse = solve_triangular(upper, jnp.diag(jnp.sign(jnp.diag(upper))))
    return inverse[::-1, ::-1] / sizes[:, None]


def coefficients_site(prior: dist.Distribution, unit_roots: Sequence[float]) -> Array:
    """The site `coefficients`, with the hint that has its regressors checked for collinearity.

    The `unit_roots` are the frequencies, in cycles per step, of the patterns that the rest of the
    model fits freely: 0 for a level, 0 again for a slope, and 1/12 for a yearly wave in months.
    """
    return numpyro.sample("coefficients", prior, infer={"unit_roots": tuple(unit_roots)})


def regression(y: Array, x: Any, unit_roots: Sequence[float]) -> tuple[Array | None, Array | None]:
    """The regressors of one series as a matrix, and their coefficients. Both are None if `x` is."""
    if x is None:
        return None, None
    x = as_columns(x)
    root = prior_size(y) * unit_information_root(x, centred=bool(unit_roots))
    prior = dist.MultivariateNormal(jnp.zeros(len(root)), scale_tril=root)
    return x, coefficients_site(prior, unit_roots)
