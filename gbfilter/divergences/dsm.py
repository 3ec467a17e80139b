"""Diffusion score matching (Reimann and Reich, arXiv:2605.26881), and a kernel with a plateau."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri

from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.numerics.innovation import Adjustment, Innovation


@dataclass(frozen=True)
class DSM(ConjugateDivergence):
    """Diffusion score matching: a robust update that trusts a surprising observation less.

    With `D = eᵀS⁻¹e` the squared Mahalanobis distance of the observation from its forecast, its
    weight is `2 / (1 + D / q²)` as published, and `1 / (1 + max(0, D − c) / q²)` with a plateau.

    Args:
        q: The larger this is, the more slowly the weight falls. By default `q²` is the number of
            entries observed.
        plateau: The share of clean observations that are to get exactly Bayes' update: `c` is this
            quantile of χ². `None` is the published kernel. `"robust"` is `DSM(q=2, plateau=0.99)`.
        per_entry: Whether to weigh each entry of the observation separately, so that one bad sensor
            does not discount the others. By default only a localized `LETKF` does.

    References:
        Reimann and Reich, arXiv:2605.26881.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, divergence=gb.DSM(q=2, plateau=0.99))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3, 90.0]).mean["level"].round()
        array([5., 5., 5., 5.])
    """

    q: float | None = None
    plateau: float | None = None
    per_entry: bool | None = None

    _traced = ("q",)

    def __post_init__(self) -> None:
        if self.q is not None:
            self._require_number("q")
        if self.plateau is not None:
            self._require_number("plateau", 0, 1)

    def continuous(self) -> "DSM":
        return self if self.plateau is None else _Ramped(self.q, self.plateau, self.per_entry)

    def adjust(self, innovation: Innovation) -> Adjustment:
        analysis = innovation.explain()
        count = jnp.maximum(jnp.sum(innovation.observed), 1)
        q2 = count if self.q is None else self.q**2
        if self.plateau is None:
            peak, excess, sloped = 2.0, analysis.distance, jnp.asarray(True)
        else:
            counts = np.arange(1, len(innovation.observed) + 1)
            edge = jnp.sum(jnp.where(counts == count, chdtri(counts, 1 - self.plateau), 0.0))
            sloped = analysis.distance > edge
            peak, excess = 1.0, jnp.where(sloped, analysis.distance - edge, 0.0)
        # ỹ − y = −N ∇ᵧ2k², where 2k² is the weight and ∇ᵧD = 2 S⁻¹e.
        shift = jnp.where(sloped, 2 / (q2 + excess), 0.0) * analysis.error
        return Adjustment(peak * q2 / (q2 + excess), shift)


class _Ramped(DSM):
    """The shift starts abruptly at the plateau's edge. Here it grows as the weight falls."""

    def adjust(self, innovation: Innovation) -> Adjustment:
        weight, shift, _ = super().adjust(innovation)
        return Adjustment(weight, (1 - weight) * shift)
