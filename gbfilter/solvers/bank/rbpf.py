"""The Rao-Blackwellised particle filter (Doucet and others, 2000).

A particle that samples the discrete sites holds a Kalman filter, so they make a `ParticleBank`. One
that samples what many discrete chains share holds a forward filter for each, in a `ChainFilter`.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gbfilter.errors import quoted
from gbfilter.noise.base import NoiseRule
from gbfilter.program.analysis.discrete import count_choices, regime_obstacle
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.splitting.chains import chains_of
from gbfilter.program.stage import Stage
from gbfilter.solvers.bank.hypotheses import Hypotheses
from gbfilter.solvers.bank.particles import ParticleBank
from gbfilter.solvers.base import Info, Scoring, Solver
from gbfilter.solvers.beliefs import Belief, Gaussian, GaussianMixture
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.particle.chain_filter import ChainFilter
from gbfilter.solvers.particle.filter import ParticleFilter
from gbfilter.solvers.time_loop import Diagnostics

# Particles cannot cover many more joint values of a step's discrete sites than this.
_MOST_SAMPLED = 256


class State(NamedTuple):
    """The bank's hypotheses, under the names that checkpoints have for them."""

    parts: Gaussian
    log_weights: Float[Array, " particles"]


@dataclass(frozen=True)
class RBPF(ParticleFilter):
    """The Rao–Blackwellised particle filter, as for regimes in a linear Gaussian model.

    It samples some of the latent sites, and filters the others given those: exactly, or by an EKF
    if they enter nonlinearly.

    Args:
        num_particles: The number of particles. Four times as many halve the error.
        resample_below: Resample when the effective sample size falls below this share of the
            particles.
        proposal: Not supported; it is there because this is a `ParticleFilter`.
        resampling: As for `ParticleFilter`.
        jitter: Not supported; it is there because this is a `ParticleFilter`.
        sampled: `"discrete"` samples the discrete sites of a program that is Gaussian given
            them. `"shared"` samples the effects that many discrete chains share. By default
            it is the one that applies; if both do, `"discrete"` unless the chains are many.

    Examples:
        >>> import jax, numpyro, numpyro.distributions as dist, gbfilter as gb
        >>> from numpyro.contrib.control_flow import scan
        >>> def model(y):
        ...     def step(x, y_t):
        ...         wild = numpyro.sample("wild", dist.Bernoulli(0.1))
        ...         x = numpyro.sample("x", dist.Normal(x, 0.1 + 10.0 * wild))
        ...         numpyro.sample("y", dist.Normal(x), obs=y_t)
        ...         return x, None
        ...     scan(step, 0.0, y)
        >>> flt = gb.Filter(model, solver=gb.RBPF(500))
        >>> flt.run(jax.random.key(0), [0.0, 20.0]).mean["wild"].round()
        array([0., 1.])
    """

    num_particles: int = 2000
    _: KW_ONLY
    sampled: Literal["discrete", "shared"] | None = None

    accuracy = "not exact: it samples some sites, and is exact given them"
    samples_noise = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposal is not None or self.jitter:
            raise ValueError("RBPF takes no `proposal` or `jitter`. Leave them out.")
        if self.sampled is not None:
            self._require_choice("sampled", ("discrete", "shared"))

    def samples_shared(self, structure: Structure) -> bool:
        """Whether its particles hold discrete chains on this program, and not Kalman filters."""
        if self.sampled is not None:
            return self.sampled == "shared"
        if (found := chains_of(structure)) is None:
            return False
        many = count_choices(found.own(structure.step_draws)) > _MOST_SAMPLED
        return many or regime_obstacle(structure) is not None

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if not self.samples_shared(model.structure):
            obstacle = regime_obstacle(model.structure, linear=False)
            return obstacle or self._bank().objection(model, scoring)
        if scoring.noise is not None or not scoring.divergence.ordinary:
            return "a divergence or a noise rule would tie its chains to each other"
        if chains_of(model.structure) is None:
            return "it needs discrete chains of few states, independent given what they share"
        return None

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        if self.samples_shared(model.structure) and (found := chains_of(model.structure)):
            names = quoted(site.name for site in found.sites)
            return [
                f"each particle filters the {found.count:,} chains of {names} exactly, and "
                "`smooth` traces the ancestors of the other sites."
            ]
        notes = ["`smooth` traces the ancestors of the discrete sites."]
        if regime_obstacle(model.structure):
            notes.append("each particle runs an EKF, whose error more particles do not remove.")
        return notes

    def configure(self, noise: NoiseRule | None, model: StateSpaceModel) -> "RBPF":
        structure = model.structure
        linearised = not self.samples_shared(structure) and regime_obstacle(structure)
        return self._with(unbiased=False) if linearised or noise is not None else self

    def as_reference(self, num_particles: int) -> Solver | None:
        return super().as_reference(num_particles) if self.unbiased else None

    def remember(self, noise: NoiseRule, first: Stage) -> Any:
        return self._bank().remember(noise, first)

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        state, link = self._solver(origin).init(key, origin, smoothing)
        return _stored(state), link

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        state, info = self._solver(stage).step(key, _restored(state), stage, scoring, smoothing)
        return _stored(state), info

    def carried(self, state: Any) -> Belief:
        is_bank = isinstance(state, State)
        return GaussianMixture(state.parts, jnp.exp(state.log_weights)) if is_bank else state

    def start_backward(self, key: Array, state: Any, num_paths: int | None) -> Any:
        solver = self._bank() if isinstance(state, State) else self._chains()
        return solver.start_backward(key, _restored(state), num_paths)

    def backward(
        self, key: Array, message: Any, link: Any, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        return self._solver(stage).backward(key, message, link, stage)

    def _solver(self, stage: Stage) -> Solver:
        return self._chains() if self.samples_shared(stage.layout.structure) else self._bank()

    def _bank(self) -> ParticleBank:
        return ParticleBank(self.num_particles, self.resample_below, self.resampling, EKF())

    def _chains(self) -> ChainFilter:
        return ChainFilter(self.num_particles, self.resample_below, resampling=self.resampling)


def _stored(state: Any) -> Any:
    return State(state.parts, state.log_weights) if isinstance(state, Hypotheses) else state


def _restored(state: Any) -> Any:
    if not isinstance(state, State):
        return state
    return Hypotheses(*state.parts, state.log_weights, jnp.zeros((len(state.log_weights), 0)))
