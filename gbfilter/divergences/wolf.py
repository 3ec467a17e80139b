"""The weighted observation likelihood filter (Duran-Martin and others, 2024)."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp

from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.numerics.innovation import Adjustment, Innovation


@dataclass(frozen=True)
class WoLF(ConjugateDivergence):
    """Divide the observation's covariance `R` by a weight that falls with the innovation `e`.

    The weight ignores the forecast's own spread, so under a vague prior it distrusts even the
    first good observation. `DSM` does not.

    Args:
        c: The size of innovation at which trust is halved, or for the gate lost: in the data's
            units for `"imq"`, and in standard deviations of the noise otherwise. By default `c²` is
            16 times the number of entries observed; `"imq"` has no default.
        weighting: `"mahalanobis"` is `1 / (1 + eᵀR⁻¹e / c²)`, `"imq"` is `1 / (1 + ‖e‖² / c²)`, and
            `"gate"` is 1 if `eᵀR⁻¹e ≤ c²` and otherwise 0.
        per_entry: Whether to weigh each entry on its own, so that one bad sensor does not cost the
            others. By default only a localized `LETKF` does.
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
