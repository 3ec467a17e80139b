"""What the hybrids share: split the likelihood as `p^ϱ · p^(1−ϱ)` (Hao, 2023, §2.6 and §3.1)."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from gbfilter.noise.base import Context
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import assess
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.beliefs import Moments
from gbfilter.solvers.ensemble.members import Assimilated, Members, MemberSolver, observe
from gbfilter.solvers.particle.resampling import collapse, effective_size, systematic
from gbfilter.solvers.time_loop import Diagnostics

_HALVINGS = 24


class Evidence(NamedTuple):
    """An observation as a function of any members. A Gaussian one is in units of its noise."""

    misses: Callable[[Members], Float[Array, "members p"]]
    """The data less each member's expectation of it; 0 where it is missing."""
    errors: Callable[[Array, Members], Float[Array, "members p"]]
    """A fresh observation error for each member."""
    log_likelihoods: Callable[[Members], Float[Array, " members"]]
    observed: Bool[Array, " p"]


@dataclass(frozen=True)
class Hybrid(MemberSolver):
    """A subclass says how the two parts of the likelihood are assimilated."""

    num_particles: int = 500

    differentiable = False
    accuracy = (
        "not exact: it moves its particles by an approximate map where weights would collapse"
    )

    def __post_init__(self) -> None:
        self._require_count("num_particles", 4)
        if hasattr(self, "ess_fraction"):
            self._require_number("ess_fraction", 0, 1, closed=True)

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        remedy = "Raise `ess_fraction`, or use more particles."
        found = (
            collapse(diagnostics["ess"], self.num_particles, remedy) if "ess" in diagnostics else []
        )
        return found or super().warnings(diagnostics, scoring)

    @abstractmethod
    def move(
        self, key: Array, forecast: Members, evidence: Evidence
    ) -> tuple[Members, Diagnostics]:
        """Update the members with the step's observation."""

    def assimilate(
        self, key: Array, forecast: Members, stage: Stage, scoring: Scoring
    ) -> Assimilated:
        noise_key, move_key = jax.random.split(key)
        innovation, expected, noise = observe(forecast, stage)
        adjustment, _, diagnostics, variance, memory = assess(
            scoring, Context(noise_key, stage), innovation, noise
        )

        def miss(member: Array) -> Array:
            own = stage.innovation(stage.observation_mean(member), innovation.spread[:, :0], noise)
            return own.adjusted(adjustment).whitened()[0].residual

        evidence = Evidence(
            misses=jax.vmap(miss),
            errors=lambda key, members: jax.random.normal(key, (len(members), len(stage.data))),
            log_likelihoods=lambda members: -0.5 * jnp.sum(jax.vmap(miss)(members) ** 2, axis=1),
            observed=stage.observed & (adjustment.weight > 0),
        )
        members, found = self.move(move_key, forecast, evidence)
        observation = Moments(expected.mean, expected.variance + variance)
        return Assimilated(members, observation, diagnostics | found, memory)


def largest_share(
    log_weights: Callable[[Array], Array], ess_fraction: float
) -> tuple[Array, Array]:
    """The largest share in `[0, 1]` that keeps this effective sample size, and its weights."""

    def allowed(share: Array) -> Array:
        weights = jax.nn.softmax(log_weights(share))
        return effective_size(weights) >= ess_fraction * len(weights)

    def halve(index: Array, share: Array) -> Array:
        larger = share + 0.5 ** (index + 1.0)
        return jnp.where(allowed(larger), larger, share)

    share = jnp.where(allowed(jnp.ones(())), 1.0, lax.fori_loop(0, _HALVINGS, halve, jnp.zeros(())))
    return share, jax.nn.softmax(jnp.where(share > 0, log_weights(share), 0.0))


def resample_first(
    key: Array, members: Members, evidence: Evidence, ess_fraction: float
) -> tuple[Members, Array, Diagnostics]:
    """Resample by the largest share of the likelihood that is safe, and return the share left."""
    log_likelihoods = evidence.log_likelihoods(members)
    share, weights = largest_share(lambda share: share * log_likelihoods, ess_fraction)
    return members[systematic(key, weights)], 1 - share, split_diagnostics(share, weights)


def split_diagnostics(share: Array, weights: Array) -> Diagnostics:
    """Diagnostics: the weights' share of the likelihood, and their effective sample size."""
    return {"split": share, "ess": effective_size(weights)}
