"""A job: one model with its data, its solver and all else that determines a run."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array, P, lax
from jax.sharding import Mesh, NamedSharding

from gbfilter.divergences import Divergence
from gbfilter.engine.loop.carry import Start
from gbfilter.noise.base import NoiseRule
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.splitting.plates import Series
from gbfilter.solvers.base import Solver


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Job:
    """All that determines a run."""

    key: Array
    model: StateSpaceModel
    solver: Solver
    divergence: Divergence
    noise: NoiseRule | None
    smoothing: bool = field(default=False, metadata={"static": True})
    progress: Any = None
    """The ticket of a run that goes in chunks."""
    series: Series | None = field(default=None, metadata={"static": True})
    """If set, the solver is to take each of the model's independent series on its own."""
    start: Start | None = None
    complete: bool = field(default=False, metadata={"static": True})
    """Whether the data is taken to have no gaps. If it has, the result is NaN."""
    batched: bool = field(default=False, metadata={"static": True})
    """Whether it is one of many that run in step, and so cannot branch on its own gaps."""
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    """The devices that share an ensemble's members."""
    filled: frozenset[str] = field(default=frozenset(), metadata={"static": True})
    """The observed sites whose missing readings the smoother estimates."""
    steps: Any = None
    """How many steps to take, if the model is padded to more."""
    screens_start: bool = field(default=False, metadata={"static": True})
    """Whether to take the very first observations for gaps, if they stray from the next ones."""
    skipped: Any = None
    """How many of those `start` has taken already, if the model still holds their rows."""

    @property
    def work(self) -> int:
        """A rough cost: the steps times the numbers in a belief."""
        model = self.model
        size = model.layout.size(model.layout.state) + model.structure.observation_size
        width = (self.solver.belief_sample_size or size) * (self.series.count if self.series else 1)
        return model.length * size * width

    @property
    def ignores_values(self) -> bool:
        """Whether its covariances depend on the data only through the gaps."""
        return (
            self.solver.has_steady_state and self.divergence.constant_weight and self.noise is None
        )

    @property
    def cpu_options(self) -> tuple[tuple[str, Any], ...]:
        """The settings with which XLA compiles this job best."""
        return self.solver.cpu_options(self.work, self.batched)

    def sharded(self, state: Any) -> Any:
        """A solver's state, with any members spread over the mesh."""
        if self.mesh is None:
            return state
        spread = NamedSharding(self.mesh, P(*self.mesh.axis_names))
        return jax.tree.map(
            lambda x: lax.with_sharding_constraint(x, spread) if x.ndim else x, state
        )

    @property
    def first_step(self) -> int:
        """The number of steps in the earlier runs that this one continues."""
        return 0 if self.start is None else int(self.start.steps)

    def key_for(self, stream: int, time: Array | int = 0) -> Array:
        """The key of one stream at one step, which counts on from any earlier run."""
        time += 0 if self.start is None else self.start.steps
        return jax.random.fold_in(jax.random.fold_in(self.key, stream), time)
