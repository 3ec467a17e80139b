"""A state-space model: a proven structure, and the arrays that fill it."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.graph.flat import Values
from gbfilter.program.analysis.state_vector import Layout, final_layout, origin_layout, step_layout
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.sites import Row
from gbfilter.program.stage import Stage


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StateSpaceModel:
    """A structure and the arrays that fill it.

    Only the arrays are leaves, so models that differ in their data or parameters alone share
    compiled code.
    """

    inputs: tuple[Any, ...]
    structure: Structure = field(metadata={"static": True})
    keep: frozenset[str] | None = field(metadata={"static": True})

    @property
    def length(self) -> int:
        """The number of steps."""
        return self.structure.recording.loop.length

    @property
    def layout(self) -> Layout:
        """The layout of the state at every step."""
        return step_layout(self.structure, self.keep)

    def origin(self) -> Stage:
        """The stage that draws the static sites and the initial state."""
        return Stage(origin_layout(self.structure, self.keep), self._values)

    def final(self) -> Stage:
        """The stage that reads static sites from what the last step carries on."""
        return Stage(final_layout(self.structure, self.keep), self._values)

    def start(self) -> list[Any]:
        """The known part of the initial carry."""
        return self.origin().evaluate_known([leaf.initial for leaf in self.structure.known_carry])

    def series(self) -> list[Any]:
        """The known arrays that the program scans over."""
        return self.origin().evaluate_known([row.series for row in self._known_rows])

    def stage(self, time: Array, known: list[Any], rows: list[Any]) -> Stage:
        """The step at `time`, given the known carry and a row of each of `series`."""
        values = self._values | {self.structure.recording.loop.time: time}
        values.update(zip((leaf.before for leaf in self.structure.known_carry), known, strict=True))
        values.update(zip((row.current for row in self._known_rows), rows, strict=True))
        return Stage(self.layout, values)

    def first_inputs(self) -> tuple[Any, list[Any], list[Any]]:
        """The arguments of `stage` at the first step."""
        return np.int_(0), self.start(), [x[0] for x in self.series()]

    def first_stage(self) -> Stage:
        """The stage of the first step."""
        return self.stage(*self.first_inputs())

    def advance(self, stage: Stage) -> list[Any]:
        """The known carry after a step."""
        return stage.evaluate_known([leaf.after for leaf in self.structure.known_carry])

    def log_constant(self) -> Array:
        """The log density of the structure's `constants`."""
        total = jnp.zeros(())
        for site in self.structure.constants:
            data, *params = self.origin().evaluate_known([site.data, *site.params])
            total += site.distribution.law(params).log_prob(data, ~jnp.isnan(data))
        return total

    @property
    def _values(self) -> Values:
        return dict(zip(self.structure.graph.inputs, self.inputs, strict=True))

    @property
    def _known_rows(self) -> list[Row]:
        rows = self.structure.recording.loop.rows
        return [row for row in rows if not self.structure.is_random(row.series)]
