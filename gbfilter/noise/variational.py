"""The mean-field fixed point that the variational rules share (Nakabayashi, §2.2).

Given a belief about the noise, the state's posterior is a Gaussian analysis. Given that, the
error's second moment is known, and the belief about the noise follows from it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.noise.base import NoiseRule
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_variances
from gbfilter.numerics.roots import compress
from gbfilter.runtime.fast_loops import iterate


@dataclass(frozen=True)
class VariationalRule(NoiseRule):
    """A rule that is solved by iteration."""

    tolerance: float = field(default=1e-3, kw_only=True)
    max_iterations: int = field(default=50, kw_only=True)

    def __post_init__(self) -> None:
        self._require_number("tolerance", 0, 1)
        self._require_count("max_iterations", 1)

    def settle(
        self,
        innovation: Innovation,
        belief: Any,
        effective: Callable[[Any], Adjustment],
        revise: Callable[[Any, Array], Any],
        marginal: bool = False,
    ) -> tuple[Any, dict[str, Array]]:
        """Iterate until no entry's effective variance changes by more than the tolerance.

        `revise` gets the belief and a root of the error's second moment. If `marginal`, each entry
        is analysed without the others.
        """

        def precisions(adjustment: Adjustment) -> Array:
            noise = innovation.noise if adjustment.noise is None else adjustment.noise
            return adjustment.weight / jnp.where(innovation.observed, noise_variances(noise), 1.0)

        def advance(belief: Any) -> tuple[Any, Array]:
            adjustment = effective(belief)
            revised = revise(belief, _error_root(innovation, adjustment, marginal))
            old, new = precisions(adjustment), precisions(effective(revised))
            changed = innovation.observed & (jnp.abs(new - old) > self.tolerance * new)
            return revised, ~jnp.any(changed)

        belief, converged, count = iterate(advance, belief, self.max_iterations)
        count = jnp.where(jnp.any(innovation.observed), count, 0)
        return belief, {"iterations": count, "converged": converged}


def _error_root(innovation: Innovation, adjustment: Adjustment, marginal: bool) -> Array:
    """A root of `E[error · errorᵀ]` after the analysis."""

    def after(plain: Innovation, adjusted: Innovation) -> Array:
        analysis = adjusted.analyse(plain.spread)
        return jnp.column_stack([plain.residual - analysis.shift, analysis.root])

    adjusted = innovation.adjusted(adjustment)
    if marginal:
        return jax.vmap(after)(innovation.entrywise(), adjusted.entrywise())[:, 0]
    return after(innovation, adjusted)


def narrowed(innovation: Innovation) -> Innovation:
    """The same innovation with no more columns of spread than entries, for repeated analyses."""
    sensors, directions = innovation.spread.shape
    if directions <= sensors:
        return innovation
    return innovation._replace(spread=compress(innovation.spread, sensors).loadings)
