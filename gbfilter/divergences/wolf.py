"""The weighted observation likelihood filter (Duran-Martin and others, 2024)."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp

from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.numerics.innovation import Adjustment, Innovation


@dataclass(frozen=True)
class WoLF(ConjugateDivergence):
    """The weighted observation likelihood filter: a robust update for Gaussian observations.

    It divides the noise covariance `R` by a weight that falls with the forecast error `e`. The
    weight ignores the forecast's own uncertainty, so under a vague prior it distrusts even the
    first good observation. `DSM` does not.

    Args:
        c: The size of innovation at which trust is halved, or for the gate lost: in the data's
            units for `"imq"`, and in standard deviations of the noise otherwise. By default `c²` is
            16 times the number of entries observed; `"imq"` has no default.
        weighting: `"mahalanobis"` is `1 / (1 + eᵀR⁻¹e / c²)`, `"imq"` is `1 / (1 + ‖e‖² / c²)`, and
            `"gate"` is 1 if `eᵀR⁻¹e ≤ c²` and otherwise 0.
        per_entry: Whether to weigh each entry of the observation separately, so that one bad sensor
            does not discount the others. By default only a localized `LETKF` does.

    References:
        Duran-Martin and others (2024).

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, divergence=gb.WoLF(c=4))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3, 90.0]).mean["level"].round()
        array([5., 5., 5., 5.])
    """

    c: float | None = None
    weighting: Literal["mahalanobis", "imq", "gate"] = "mahalanobis"
    per_entry: bool | None = None

    _traced = ("c",)

    def __post_init__(self) -> None:
        self._require_choice("weighting", ("mahalanobis", "imq", "gate"))
        if self.c is not None or self.weighting == "imq":
            self._require_number("c")

    def continuous(self) -> "WoLF":
        return (
            _SoftGate(self.c, "mahalanobis", self.per_entry) if self.weighting == "gate" else self
        )

    def adjust(self, innovation: Innovation) -> Adjustment:
        if self.weighting == "imq":
            distance = jnp.sum(innovation.residual**2)
        else:
            distance = innovation.without_spread().analyse().distance
        c2 = 16 * jnp.maximum(jnp.sum(innovation.observed), 1) if self.c is None else self.c**2
        if self.weighting == "gate":
            return Adjustment(jnp.where(distance <= c2, 1.0, 0.0))
        return Adjustment(c2 / (c2 + distance))


class _SoftGate(WoLF):
    """`1 / (1 + (eᵀR⁻¹e / c²)⁸)`."""

    def adjust(self, innovation: Innovation) -> Adjustment:
        weight = super().adjust(innovation).weight
        return Adjustment(weight**8 / (weight**8 + (1 - weight) ** 8))
