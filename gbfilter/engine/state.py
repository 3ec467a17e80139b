"""Where a run stopped."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from gbfilter.data.history import History
from gbfilter.engine.checks.finished_run import UnreviewedDiagnostics
from gbfilter.engine.loop.job import Job
from gbfilter.program.sites import Kind, Place


class Description(NamedTuple):
    """What identifies the filter that made a state, whatever its parameters and the release."""

    sites: tuple[str, ...]
    solver: str
    noise: str | None
    gaps: bool
    """Whether fed-back observations are part of the belief."""

    @classmethod
    def of(cls, job: Job) -> "Description":
        """That of the state which a job ends in."""
        structure = job.model.structure
        sites = (
            structure.coefficients
            + structure.sites(Place.STEP, Kind.LATENT)
            + structure.observations
        )
        return cls(
            tuple(
                f"{s.name}[{math.prod(s.distribution.shape)}] ~ {s.distribution.name}"
                for s in sites
            ),
            type(job.solver).__name__,
            None if job.noise is None else type(job.noise).__name__,
            structure.gaps,
        )

    def comparable(self) -> "Description":
        """The same, but blind to a Gaussian site's correlations, which are only parameters."""
        sites = (site.replace("~ MultivariateNormal", "~ Normal") for site in self.sites)
        return self._replace(sites=tuple(sites))


@dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where a run stopped: all that `Filter.resume` needs. Store it with `save`.

    Attributes:
        steps: The number of steps taken so far.

    Examples:
        >>> import jax, gbfilter as gb
        >>> result = gb.Filter(gb.models.local_level).run(jax.random.key(0), [5.1, None, 5.3])
        >>> result.state.steps
        3
    """

    steps: Any
    _key: Any
    _arrays: dict[str, Any]
    _description: Description
    _history: History = field(default_factory=History)
    _unreviewed: UnreviewedDiagnostics = ()
    _compiled_calls: dict[Any, Any] = field(default_factory=dict)
    """The compiled code for each shape of arguments that this stream has been resumed with."""

    def __post_init__(self) -> None:
        if not isinstance(self._history, History):  # the first release pickled the last time here
            object.__setattr__(self, "_history", History.ending_at(self._history))

    def __reduce__(self) -> Any:
        return State, (self.steps, self._key, self._arrays, self._description, self._history)

    def __repr__(self) -> str:
        return f"<State of {self._description.solver} after {self.steps} steps>"


jax.tree_util.register_pytree_node(
    State,
    lambda state: ((state.steps, state._key, state._arrays), state._description),
    lambda description, leaves: State(*leaves, description),
)
