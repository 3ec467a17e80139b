"""What a solver may ask of the time loop, in order to make its own passes over a series."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from gbfilter.divergences import Divergence
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Belief

Diagnostics = dict[str, Array]

Report = Callable[[Array, Belief, Stage, Diagnostics], Any]
"""What to record of a belief, given a random key and the step's diagnostics."""

# Each use of randomness has its own stream, and each step its own key in it.
INIT, STEP, LAST, BACKWARD, REPORT = range(5)


class Filtered(NamedTuple):
    """The outcome of a pass forwards."""

    end: Any
    """Where the loop stopped: its `time`, its `carry` and the `log_likelihood` so far."""
    origin_link: Any
    records: Any


class Sweep(NamedTuple):
    """The records of a whole run."""

    steps: Any
    """The report at each step."""
    static: Any
    """The report of the static sites."""
    diagnostics: Diagnostics
    extras: Any = None
    end: Any = None


class TimeLoop(Protocol):
    """One series, with its solver, divergence and noise rule. It is a pytree."""

    @property
    def model(self) -> StateSpaceModel:
        """The model, which may be padded with steps that are not taken."""

    @property
    def divergence(self) -> Divergence:
        """How observations are scored."""

    @property
    def steps(self) -> Array | None:
        """The number of steps to take, if the model is padded."""

    def key_for(self, stream: int, time: Array | int = 0) -> Array:
        """The random key of one stream at one step."""

    def replace(self, **changes: Any) -> "TimeLoop":
        """The same with other settings, such as its `solver`, `divergence` or `smoothing`."""

    def unpadded(self, rows: Any, fill: Any = 0) -> Any:
        """Arrays with a row for each step, with `fill` in the rows of any padding."""

    def forward(self, record: Callable[[Array, Any, Stage, Any], Any]) -> Filtered:
        """Filter, keeping what `record(time, info, stage, known)` returns at each step."""

    def sweep(
        self,
        report: Report,
        extras: Callable[[Any, Stage], Any],
        num_paths: int | None = None,
        more_diagnostics: Diagnostics | None = None,
    ) -> Sweep:
        """Report each step's belief, filtered or smoothed, and record `extras(info, stage)`."""


def nothing(*_: Any) -> None:
    """The record of a pass that keeps none."""


def step_inputs(model: StateSpaceModel, steps: Array | None) -> tuple[Array, list[Any], list[Any]]:
    """The arguments of `model.stage`, stacked. Any padding repeats the last of the true `steps`."""
    last = (model.length if steps is None else steps) - 1
    times, series = jnp.minimum(jnp.arange(model.length), last), model.series()

    def advance(known: list[Any], row: Any) -> tuple[Any, Any]:
        after = model.advance(model.stage(row[0], known, row[1]))
        return [jnp.where(row[0] < last, *pair) for pair in zip(after, known, strict=True)], known

    start = model.start()
    return times, start and lax.scan(advance, start, (times, series))[1], series


def with_filtered_extras(
    loop: TimeLoop, extras: Callable[[Any, Stage], Any], smoothed: Callable[[Diagnostics], Sweep]
) -> Sweep:
    """A smoother of many passes, with the forecasts and the last state of a plain filter.

    `smoothed` is given that filter's diagnostics.
    """
    online = loop.replace(smoothing=False).sweep(nothing, extras)
    final = smoothed(online.diagnostics)
    total = loop.unpadded(final.diagnostics["log_predictive"]).sum()
    return final._replace(extras=online.extras, end=online.end._replace(log_likelihood=total))
