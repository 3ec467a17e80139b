"""The children that a bank's hypotheses have at one step: one in each regime, by default."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.program.stage import Stage
from gbfilter.solvers.bank.hypotheses import Children, Hypotheses, on_one_axis, take
from gbfilter.solvers.bank.regimes import ListedRegimes, SampledRegimes
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import Forecast, GaussianSolver
from gbfilter.solvers.time_loop import Diagnostics


@dataclass(frozen=True, eq=False)
class Branching:
    """What may happen at one step. `AnomalyBranching` multiplies these children by anomalies."""

    component: GaussianSolver
    regimes: ListedRegimes | SampledRegimes

    @property
    def stage(self) -> Stage:
        """The step as the program has it."""
        return self.regimes.stage

    @property
    def num_leading(self) -> int:
        """The number of entries that a hypothesis carries ahead of the program's own state."""
        return 0

    def own_entries(self, belief: Any) -> Any:
        """The rows of the program's own state, in Gaussians or points of a hypothesis' state."""
        return take(belief, np.s_[:, self.num_leading : self.num_leading + self.stage.state_size])

    def first_memory(self) -> Array:
        """What a hypothesis has counted before the first step."""
        return jnp.zeros(0)

    def given(self, part: Gaussian, regime: Any, anomaly: Any) -> tuple[Gaussian, Stage]:
        """The belief from which a child starts, and its step, in which all noise is Gaussian."""
        return part, self.regimes.given(regime)

    def no_anomaly(self) -> Any:
        """The anomaly of a child that has none."""

    def usual(self, key: Array, parents: Hypotheses) -> Children:
        """The children that have no anomaly, and so make the forecast."""
        regimes, log_priors = self.regimes.next(key, parents.mean[:, self.num_leading :])

        def child(parent: Array, part: Gaussian, own: Any, regime: Any, prior: Array) -> Children:
            forecast = self.forecast(parents, part, regime, anomaly := self.no_anomaly())
            return Children(parent, regime, anomaly, own[0] + prior, own[1], forecast)

        each = jax.vmap(jax.vmap(child, (None, None, None, 0, 0)))
        numbers = jnp.arange(len(parents.mean), dtype=jnp.int32)
        own = parents.log_weights, parents.memory
        return on_one_axis(each(numbers, parents.parts, own, regimes, log_priors))

    def with_anomalies(self, key: Array, parents: Hypotheses, usual: Children) -> Children:
        """All the children."""
        return usual

    def forecast(self, parents: Hypotheses, part: Gaussian, regime: Any, anomaly: Any) -> Forecast:
        """That of one child."""
        part, stage = self.given(part, regime, anomaly)
        return self.component.forecast(parents.component_state(part), stage)

    def step(
        self, key: Array, parents: Hypotheses, children: Children, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        """The component's step for each of some children."""

        def one(part: Gaussian, regime: Any, anomaly: Any) -> tuple[Any, Info]:
            part, stage = self.given(part, regime, anomaly)
            return self.component.step(
                key, parents.component_state(part), stage, scoring, smoothing
            )

        return jax.vmap(one)(
            take(parents.parts, children.parent), children.regime, children.anomaly
        )

    def learned(self, memory: Array) -> Diagnostics:
        """Diagnostics of what the hypotheses have learned so far, from their mean memory."""
        return {}

    def findings(self, children: Children, means: Array, weights: Array) -> Diagnostics:
        """Diagnostics, from some children with their mean states and probabilities."""
        return {}
