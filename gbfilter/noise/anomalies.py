"""Outliers, bursts and true shifts, told apart. `solvers/bank/` has the computation."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gbfilter.errors import quoted, suggest
from gbfilter.noise.base import Context, Inference, NoiseRule
from gbfilter.numerics.innovation import Innovation
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.sites import Site

# Every entry adds children to each hypothesis, and makes each of them more expensive.
_MOST_ENTRIES = 32
# A run draws a warning if it has more than these shares of anomalies, over at least this many
# steps.
_MOST_OUTLIERS, _MOST_SHIFTS, _FEWEST_STEPS = 0.4, 0.15, 50


@dataclass(frozen=True)
class Anomalies(NoiseRule):
    """Allow for wrong readings and for true jumps of the state, and tell them apart.

    The model stays as it is written. How often each kind occurs is learned from the data, and sizes
    are measured against the model's own noise, so there is nothing to tune. `GaussianSum` solves
    it, and `Result.anomalies` lists what it found.

    Args:
        outliers: Whether a single reading may be wrong.
        bursts: Whether several readings in a row may be wrong by the same amount.
        shifts: Whether the step's Gaussian sites may jump; or the names of those that may.

    Examples:
        >>> import jax, gbfilter as gb
        >>> y = [0.0] * 10 + [25.0] + [0.0] * 10 + [15.0] * 30
        >>> flt = gb.Filter(gb.models.local_level, noise=gb.Anomalies())
        >>> flt.smooth(jax.random.key(0), y).anomalies()["kind"].to_dict()
        {10: 'outlier', 21: 'shift'}
    """

    outliers: bool = True
    bursts: bool = True
    shifts: bool | str | Iterable[str] = True

    needs_hypotheses = True

    def __post_init__(self) -> None:
        for name in ("outliers", "bursts"):
            if not isinstance(getattr(self, name), bool):
                self._reject(name, "True or False")
        if not isinstance(self.shifts, bool):
            listed = isinstance(self.shifts, Iterable) and not isinstance(self.shifts, str)
            names = tuple(self.shifts) if listed else (self.shifts,)
            if not all(isinstance(name, str) for name in names):
                self._reject("shifts", "True, False or the names of sites")
            object.__setattr__(self, "shifts", names)

    def shiftable(self, structure: Structure) -> tuple[Site, ...]:
        """The sites that may jump. A reading that is fed back has process noise too."""
        named = self.shifts
        return tuple(
            site
            for site in structure.step_draws
            if site.gaussian and (named if isinstance(named, bool) else site.name in named)
        )

    def objection(self, structure: Structure, particles: bool) -> str | None:
        names = [site.name for site in structure.step_draws if site.gaussian]
        for name in () if isinstance(self.shifts, bool) else self.shifts:
            if name not in names:
                return (
                    f"`shifts` names {name!r}, which is not drawn at each step from a Gaussian. "
                    + suggest(name, names).rstrip(".")
                )
        if not structure.observation_size:
            return "the step has no readings"
        if structure.observation_size > _MOST_ENTRIES:
            return (
                f"a step has {structure.observation_size} readings, and it takes {_MOST_ENTRIES}. "
                "Put independent series in a plate"
            )
        sites = self.shiftable(structure)
        if (count := sum(math.prod(site.distribution.shape) for site in sites)) > _MOST_ENTRIES:
            return (
                f"{quoted(site.name for site in sites)} could shift in {count} entries, and it "
                f"takes {_MOST_ENTRIES}. Name fewer sites in `shifts`, or pass `shifts=False`"
            )
        return super().objection(structure, particles)

    def infer(self, context: Context, innovation: Innovation, memory: Any) -> Inference:
        raise NotImplementedError("One Gaussian cannot weigh anomalies. Use gb.GaussianSum().")

    def warnings(self, diagnostics: Mapping[str, np.ndarray]) -> list[str]:
        if len(diagnostics["shift"]) < _FEWEST_STEPS:
            return []
        for kind, name, most in (
            ("steps have a shift", "shift", _MOST_SHIFTS),
            ("readings are outliers", "entry_outlier", _MOST_OUTLIERS),
        ):
            if (share := np.mean(diagnostics[name])) > most:
                return [
                    f"{share:.0%} of the {kind}, which is too many to be anomalies. The model's "
                    "noise levels are probably too small, or it lacks a trend or a season. Fit "
                    "them with `gb.MAP(gb.Filter(model, noise=gb.Anomalies()))`."
                ]
        return []
