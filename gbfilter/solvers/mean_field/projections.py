"""The diagonal Gaussian nearest to one with diagonal-minus-low-rank covariance (Das and others).

Each projection is found as a multiple of the marginal variances, from the correlations alone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from gbfilter.numerics.roots import variances
from gbfilter.runtime.fast_loops import iterate

_NEWTON_STEPS, _CG_STEPS = 50, 50


class Correlation(NamedTuple):
    """`Γ = diag(1 + |uᵢ|²) − U Uᵀ`, which has a unit diagonal."""

    factor: Float[Array, "n p"]
    precisions: Float[Array, " n"]
    """The diagonal of `Γ⁻¹`."""
    log_determinant: Float[Array, ""]

    @classmethod
    def from_precision(cls, root: Float[Array, "n p"]) -> "Correlation":
        """The correlations of a Gaussian with precision `I + root · rootᵀ`."""
        lower = jnp.linalg.cholesky(jnp.eye(root.shape[1]) + root.T @ root)
        removed, precisions = solve_triangular(lower, root.T, lower=True).T, 1 + variances(root)
        # A marginal variance is at least the conditional one, which suffers no cancellation.
        marginals = 1 / precisions + above_rounding(1 - variances(removed) - 1 / precisions)
        log_determinant = -2 * jnp.sum(jnp.log(jnp.diag(lower))) - jnp.sum(jnp.log(marginals))
        return cls(removed / jnp.sqrt(marginals)[:, None], precisions * marginals, log_determinant)

    def squared(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """`(Γ ∘ Γ) · vector`.

        Removing the diagonal from the low-rank part would cancel badly in a row with a large
        factor. There can be only `2p` of those, so they are formed explicitly.
        """
        size, rank = self.factor.shape
        large = lax.top_k(variances(self.factor), min(2 * rank, size))[1]
        small = self.factor.at[large].set(0)
        rows = (
            jnp.where(large[:, None] == jnp.arange(size), 0, self.factor[large] @ self.factor.T)
            ** 2
        )
        among_small = jnp.sum(small @ ((small.T * vector) @ small) * small, axis=1)
        product = among_small - variances(small) ** 2 * vector + vector[large] @ rows
        return vector + product.at[large].set(rows @ vector)


def above_rounding(difference: Array) -> Array:
    """A difference of numbers no larger than 1, or 0 if it is only their rounding."""
    return jnp.where(difference < 16 * jnp.finfo(difference.dtype).eps, 0.0, difference)


def l2_objective(correlation: Correlation, ratios: Float[Array, " n"]) -> Float[Array, ""]:
    """Eq. 9, where `ratios` is each marginal variance over the approximation's."""
    quadratic = (len(ratios) + ratios @ correlation.squared(ratios)) / 2 - jnp.sum(ratios)
    return quadratic + _twice_kl(correlation, ratios) ** 2 / 4


def _twice_kl(correlation: Correlation, ratios: Array) -> Array:
    return jnp.maximum(jnp.sum(ratios - 1 - jnp.log(ratios)) - correlation.log_determinant, 0)


def minimize_l2(correlation: Correlation) -> tuple[Array, Array, Array]:
    """The best ratios, whether they converged, and the count of Newton steps.

    The objective is convex. The search starts from moment matching, whose ratios are 1.
    """
    tolerance = jnp.finfo(correlation.factor.dtype).eps ** 0.4

    def advance(ratios: Array) -> tuple[Array, Array]:
        half_kl, slope = _twice_kl(correlation, ratios) / 2, 1 - 1 / ratios
        gradient = correlation.squared(ratios) - 1 + half_kl * slope

        def hessian(x: Array) -> Array:
            return correlation.squared(x) + half_kl / ratios**2 * x + slope * (slope @ x) / 2

        step = cg(hessian, -gradient, tol=1e-3, maxiter=_CG_STEPS)[0]
        return jnp.maximum(ratios + step, ratios / 4), jnp.all(jnp.abs(step) <= tolerance * ratios)

    return iterate(advance, jnp.ones(len(correlation.factor)), _NEWTON_STEPS)


def project(name: str, correlation: Correlation) -> tuple[Array | float, dict[str, Array]]:
    """The projected variances over the marginal ones, and the optimiser's diagnostics."""
    if name == "kl" or correlation.factor.size == 0:
        return 1.0, {}
    if name == "reverse_kl":
        return 1 / correlation.precisions, {}
    ratios, converged, count = minimize_l2(correlation)
    return 1 / ratios, {"projection_iterations": count, "projection_converged": converged}
