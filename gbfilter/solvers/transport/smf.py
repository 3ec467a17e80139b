"""The stochastic map filter (Spantini, Baptista and Marzouk, 2022; Hao, 2023, §2.5.3)."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.graph.flat import trace
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import state_objection, surprise_diagnostics
from gbfilter.solvers.base import Scoring, weight_diagnostics
from gbfilter.solvers.beliefs import Particles
from gbfilter.solvers.ensemble.members import Assimilated, Members
from gbfilter.solvers.particle.weighting import observation_forecast
from gbfilter.solvers.time_loop import Diagnostics
from gbfilter.solvers.transport.maps import condition
from gbfilter.solvers.transport.splitting import Evidence, Hybrid


class MapSolver(Hybrid):
    """A map needs only simulated observations, so these may be Gaussian mixtures too."""

    num_rbfs: int

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        sites = model.structure.observations
        mixed = any(site.mixture for site in sites) and all(
            site.mixture or site.gaussian for site in sites
        )
        terms = (self.num_rbfs + 1) * (
            model.layout.observed_size + model.structure.observation_size
        )
        if self.num_rbfs and self.num_particles < 2 * terms:
            return f"its maps have {terms} terms, so it needs at least {2 * terms} particles"
        if mixed and scoring.divergence.ordinary:
            return _mixture_objection(model) or state_objection(model)
        return super().objection(model, scoring)

    def assimilate(
        self, key: Array, forecast: Members, stage: Stage, scoring: Scoring
    ) -> Assimilated:
        if not any(site.mixture for site in stage.layout.observations):
            return super().assimilate(key, forecast, stage, scoring)
        means = jax.vmap(lambda member: stage.observation_moments(member, key)[0])

        def errors(key: Array, members: Members) -> Array:
            keys = jax.random.split(key, len(members))
            return jax.vmap(stage.sample_observation)(members, keys) - means(members)

        def residual(mean: Array) -> Array:
            return jnp.where(stage.observed, stage.data_near(mean) - mean, 0.0)

        log_likelihoods = jax.vmap(stage.log_prob)
        evidence = Evidence(
            lambda members: jax.vmap(residual)(means(members)),
            errors,
            log_likelihoods,
            stage.observed,
        )
        members, diagnostics = self.move(key, forecast, evidence)
        observation = observation_forecast(key, stage, Particles(forecast))
        diagnostics["log_predictive"] = jax.nn.logsumexp(log_likelihoods(forecast)) - jnp.log(
            len(forecast)
        )
        diagnostics |= weight_diagnostics(jnp.ones(()), stage.observed)
        diagnostics |= surprise_diagnostics(
            stage.data_near(observation.mean) - observation.mean,
            observation.variance,
            stage.observed,
        )
        return Assimilated(members, observation, diagnostics)

    def transport(
        self, key: Array, members: Members, evidence: Evidence, share: Array | float
    ) -> Members:
        """Assimilate this share of the likelihood, one entry at a time."""
        size = members.shape[1]

        def take(joint: Array, entry: Any) -> tuple[Array, None]:
            index, errors, observed = entry
            own = -joint[:, size + index]  # each member's expectation, measured from the datum
            moved = condition(
                joint, own, jnp.sqrt(share) * own + errors, jnp.zeros(()), self.num_rbfs
            )
            return jnp.where(observed & (share > 0), moved, joint), None

        entries = (
            jnp.arange(len(evidence.observed)),
            evidence.errors(key, members).T,
            evidence.observed,
        )
        return lax.scan(take, jnp.hstack([members, evidence.misses(members)]), entries)[0][:, :size]


def _mixture_objection(model: StateSpaceModel) -> str | None:
    for site in model.structure.observations:
        if site.distribution.event_dim and math.prod(site.distribution.shape) > 1:
            return f"it takes one entry at a time, and the entries of {site.name!r} are dependent"

    def means(state: Array) -> Array:
        return model.first_stage().observation_moments(state, jax.random.key(0))[0]

    graph, _, result = trace(means, jnp.zeros(model.layout.size(model.layout.state)))
    if graph.inputs[0] not in graph.ancestors([result]):
        return "the observations depend on the state only through their spread"
    return None


@dataclass(frozen=True)
class SMF(MapSolver):
    """The stochastic map filter, a nonlinear relative of the ensemble Kalman filter.

    It moves the particles by a triangular transport map, which is fitted to simulated observations.

    Args:
        num_particles: The number of particles. A nonlinear map needs a few hundred.
        num_rbfs: The number of radial basis functions in each term of the map. With 0 the map is
            linear, as in `EnKF`.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapters 2 and 3.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.SMF(500))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    num_rbfs: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("num_rbfs", 0)

    def move(
        self, key: Array, forecast: Members, evidence: Evidence
    ) -> tuple[Members, Diagnostics]:
        return self.transport(key, forecast, evidence, 1.0), {}
