"""The implicit equal-weights particle filter, with Satoh's (2025) parameters and tuning-free forms.

Everything is done on the step's white noise. Linearised in that, a step that draws a parameter and
then the state has the correlated covariance of eq. 3.11. The optimal proposal is then found by
conjugate gradients on Jacobian products, so no step forms or factors a matrix.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from gbfilter.errors import ModelError, suggest
from gbfilter.noise.base import Context
from gbfilter.numerics.innovation import Adjustment, Innovation, Noise, noise_variances
from gbfilter.numerics.roots import variances
from gbfilter.program.densities.laws import GaussianLaw
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import analysis_notes, assess, gaussian_objection, lost_track
from gbfilter.solvers.base import Info, Scoring, Solver
from gbfilter.solvers.beliefs import Belief, Moments, Particles
from gbfilter.solvers.ensemble.members import observe
from gbfilter.solvers.particle.equal_weights import branches, nearest_to_optimal
from gbfilter.solvers.time_loop import Diagnostics

_MOMENTUM_DECAY, _SQUARE_DECAY = 0.9, 0.999
_CG_TOLERANCE, _CG_STEPS = 1e-3, 300
_TOO_WIDE = 1.6


class State(NamedTuple):
    """The particles, with Adam's averages for each entry of the noise."""

    states: Float[Array, "particles d"]
    penalties: Float[Array, " particles"]
    """`−2 log w`, which nudging makes unequal between observations."""
    momentum: Float[Array, "particles k"]
    square: Float[Array, "particles k"]
    due: Array
    """Whether the last step had an observation, so that this one is nudged."""


class Proposal(NamedTuple):
    """One particle's optimal proposal for the noise."""

    mode: Float[Array, " k"]
    perturbations: Float[Array, "count k"]
    """Draws about the mode, orthogonal under the proposal's precision."""
    norms: Float[Array, " count"]
    penalty: Array
    """`φ` of eq. 2.47."""
    gradient: Float[Array, " k"]
    """The quantity defined in eq. 3.44."""
    solved: Array


@dataclass(frozen=True)
class IEWPF(Solver):
    """The implicit equal-weights particle filter, for a large state with process noise.

    It keeps a few particles equally weighted in many dimensions by scaling the noise of each. It is
    biased however many particles it has, and does not smooth.

    Args:
        num_particles: The number of particles. About 20 is enough.
        method: How the scales are chosen. `"bias"` and `"branch"` need no tuning: they add a common
            bias, or choose the share of narrow scales, by reverse KL. `"fixed"` takes `share` for
            that, and `"two_stage"` adds a second perturbation with variance `beta`.
        share: The chance of the narrow branch, for `"fixed"`.
        beta: The second perturbation's relative variance, for `"two_stage"`.
        nudge: Names of `Normal` sites in the step, such as drifting parameters, which Adam pushes
            towards the data after each observation.
        step_size: Adam's step size, in the units of those sites.

    References:
        Satoh (2025), *Resilient estimation of state and time-varying parameters by particle filter
        for nonlinear high-dimensional systems*, thesis, SOKENDAI.

    Examples:
        >>> import jax, gbfilter as gb
        >>> key, model = jax.random.key(0), gb.models.forced_lorenz96
        >>> y = gb.models.simulate(model, key, 10, size=100)["y"]
        >>> flt = gb.Filter(model, solver=gb.IEWPF(20, nudge="theta"))
        >>> flt.run(key, y, size=100).mean["theta"].shape
        (10, 3)
    """

    num_particles: int = 20
    method: Literal["bias", "branch", "fixed", "two_stage"] = "bias"
    _: KW_ONLY
    share: float = 0.5
    beta: float = 0.5
    nudge: tuple[str, ...] = ()
    step_size: float = 1e-3

    differentiable = False
    accuracy = "approximate: it equalises the weights, which biases the spread"
    _traced = ("share", "beta", "step_size")

    def __post_init__(self) -> None:
        self._require_count("num_particles", 2)
        self._require_choice("method", ("bias", "branch", "fixed", "two_stage"))
        self._require_number("share", 0, 1, closed=True)
        self._require_number("beta", 0, 1, closed=True)
        self._require_number("step_size", closed=True)
        names = (self.nudge,) if isinstance(self.nudge, str) else self.nudge or ()
        if not (isinstance(names, Iterable) and all(isinstance(name, str) for name in names)):
            self._reject("nudge", "a site's name, or several")
        object.__setattr__(self, "nudge", tuple(names))
        for name, method in (("share", "fixed"), ("beta", "two_stage")):
            if self.method != method and getattr(self, name) != getattr(IEWPF, name):
                raise ValueError(f'IEWPF uses `{name}` only with method="{method}". Leave it out.')

    @property
    def local(self) -> bool:
        return True

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if reason := gaussian_objection(model, scoring):
            return reason
        draws, structure = model.layout.draws, model.structure
        if sum(site.distribution.noise_size for site in draws) < 1 + (self.method == "two_stage"):
            return "it works by scaling the process noise, and the step has too little"
        if structure.coefficients:
            static = structure.coefficients[0].name
            return f"it never resamples, so it cannot learn {static!r}, which is static"
        plain = [
            s.name
            for s in draws
            if s.distribution.name == "Normal" and not structure.is_random(s.params[1])
        ]
        for name in self.nudge:
            if name not in plain:
                hint = suggest(name, plain)
                raise ModelError(f"`nudge` names {name!r}, no Normal site of the step. {hint}")
        return None

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return analysis_notes(model)

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[State, None]:
        count = self.num_particles
        states = origin.sample_transition(key, jnp.zeros((count, 0)))[:, : origin.carried_size]
        size = sum(site.distribution.noise_size for site in origin.layout.structure.step_draws)
        averages = jnp.zeros((count, size))
        return State(states, jnp.zeros(count), averages, averages, jnp.zeros((), bool)), None

    def step(
        self, key: Array, state: State, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[State, Info]:
        blind_key, noise_key, analysis_key = jax.random.split(key, 3)
        blind = jax.random.normal(blind_key, state.momentum.shape)
        push = self._push(state, stage)
        forecast = jax.vmap(stage.transition)(state.states, push + blind)
        innovation, expected, noise = observe(forecast, stage)
        context = Context(noise_key, stage, self.local)
        adjustment, _, diagnostics, variance, memory = assess(scoring, context, innovation, noise)

        def coast() -> tuple[Array, State, Diagnostics]:
            penalties = state.penalties + jnp.sum(push * (push + 2 * blind), axis=1)  # eq. 3.42
            found = {"scale": jnp.ones(()), "solved": jnp.ones((), bool)}
            return forecast, state._replace(penalties=penalties, due=jnp.zeros((), bool)), found

        analyse = partial(self._analyse, analysis_key, state, stage, push, noise, adjustment)
        members, state, found = lax.cond(jnp.any(stage.observed), analyse, coast)
        found["spread_ratio"] = _spread_ratio(
            innovation.adjusted(adjustment), observe(members, stage)[0].adjusted(adjustment)
        )
        observation = Moments(expected.mean, expected.variance + variance)
        info = Info(
            Particles(forecast), Particles(members), observation, diagnostics | found, None, memory
        )
        return state._replace(states=members[:, : stage.carried_size]), info

    def carried(self, state: State) -> Belief:
        return Particles(state.states)

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        if (steps := np.flatnonzero(~diagnostics["solved"])).size:
            return [
                f"IEWPF could not solve for its proposal at {len(steps)} step(s), first at step "
                f"{steps[0]}. Some sensors are far sharper than others: try gb.LETKF."
            ]
        ratios = diagnostics["spread_ratio"][diagnostics["num_observed"] > 0]
        if ratios.size and np.median(ratios) > _TOO_WIDE:
            return [
                "IEWPF's particles stay far wider than the data allows. It moves them only through "
                "the process noise, which is small beside their spread: try gb.LETKF or gb.PSMF."
            ]
        return lost_track(diagnostics, "more process noise, or gb.LETKF")

    def _push(self, state: State, stage: Stage) -> Array:
        """Adam's step in the white noise. Eq. 3.47 has no power of the step count, nor do we."""
        rates = [
            self.step_size / jnp.where(law.noise > 0, law.noise, jnp.inf)
            if site.name in self.nudge
            else jnp.zeros(site.distribution.noise_size)
            for site in stage.layout.draws
            if isinstance(
                law := site.distribution.law(stage.evaluate_known(site.params)), GaussianLaw
            )
        ]
        size = jnp.sqrt(state.square / (1 - _SQUARE_DECAY))
        direction = state.momentum / (1 - _MOMENTUM_DECAY) / jnp.where(size > 0, size, 1.0)
        return jnp.where(state.due, -jnp.concatenate(rates) * direction, 0.0)

    def _analyse(
        self,
        key: Array,
        state: State,
        stage: Stage,
        push: Array,
        noise: Noise,
        adjustment: Adjustment,
    ) -> tuple[Array, State, Diagnostics]:
        def propose(key: Array, carried: Array, push: Array) -> Proposal:
            def miss(white: Array) -> Array:
                mean = stage.observation_mean(stage.transition(carried, push + white))
                own = stage.innovation(mean, jnp.zeros((len(mean), 0)), noise)
                return own.adjusted(adjustment).whitened()[0].residual

            return _optimal_proposal(key, miss, len(push), 1 + (self.method == "two_stage"))

        def move(white: Array) -> Array:
            return jax.vmap(stage.transition)(state.states, push + white)

        proposal_key, branch_key = jax.random.split(key)
        proposal = jax.vmap(propose)(jax.random.split(proposal_key, len(push)), state.states, push)
        mode, perturbation = proposal.mode, proposal.perturbations[:, 0]
        penalties = state.penalties + proposal.penalty
        if self.method == "two_stage":  # eq. 2.57 and 2.59
            mode += jnp.sqrt(self.beta) * proposal.perturbations[:, 1]
            penalties -= (1 - self.beta) * proposal.norms[:, 1]
        narrow, wide = branches(proposal.norms[:, 0], penalties, push.shape[1])
        coins = jax.random.uniform(branch_key, narrow.shape)

        def scales_for(setting: Array | float) -> Array:
            return (
                narrow + setting
                if self.method == "bias"
                else jnp.where(coins < setting, narrow, wide)
            )

        if self.method in ("fixed", "two_stage"):
            scales = narrow if self.method == "two_stage" else scales_for(self.share)
        else:
            modes, optimal = (
                move(white)[:, : stage.carried_size] for white in (mode, mode + perturbation)
            )
            scales = nearest_to_optimal(scales_for, modes, optimal - modes)
        state = state._replace(
            penalties=jnp.zeros_like(penalties),
            momentum=_MOMENTUM_DECAY * state.momentum + (1 - _MOMENTUM_DECAY) * proposal.gradient,
            square=_SQUARE_DECAY * state.square + (1 - _SQUARE_DECAY) * proposal.gradient**2,
            due=jnp.ones((), bool),
        )
        found = {"scale": jnp.mean(scales), "solved": jnp.all(proposal.solved)}
        return move(mode + scales[:, None] * perturbation), state, found


def _spread_ratio(before: Innovation, after: Innovation) -> Array:
    """The observed entries' variance after the analysis, over what each alone would leave."""
    prior, noise = variances(before.spread), noise_variances(before.filled_noise())
    left = jnp.sum(prior / (prior + noise))
    return jnp.sum(variances(after.spread) / noise) / jnp.where(left > 0, left, 1.0)


def _optimal_proposal(
    key: Array, miss: Callable[[Array], Array], size: int, count: int
) -> Proposal:
    """Condition white noise on `miss(noise)` being white too, to first order."""
    residual, forward = jax.linearize(miss, jnp.zeros(size))
    transpose = jax.linear_transpose(forward, jnp.zeros(size))

    def backward(v: Array) -> Array:
        return transpose(v)[0]

    def covariance(v: Array) -> Array:
        return v + forward(backward(v))

    # Matheron's rule: a prior draw, corrected by the miss that it would have had.
    draws, errors = jnp.split(jax.random.normal(key, (count, size + len(residual))), [size], axis=1)
    targets = jnp.vstack([residual, jax.vmap(forward)(draws) + errors])
    solutions = jax.vmap(lambda b: cg(covariance, b, tol=_CG_TOLERANCE, maxiter=_CG_STEPS)[0])(
        targets
    )
    corrections = jax.vmap(backward)(solutions)
    images = jax.vmap(forward)(corrections)
    solved = jnp.linalg.norm(solutions + images - targets, axis=1) <= math.sqrt(
        _CG_TOLERANCE
    ) * jnp.linalg.norm(targets, axis=1)
    # Beside its image, a perturbation's plain norm is its norm under the proposal's precision.
    joint = jnp.hstack([draws - corrections[1:], targets[1:] - errors - images[1:]])
    if count == 2:
        joint = joint.at[1].add(-joint[0] * (joint[0] @ joint[1]) / (joint[0] @ joint[0]))
    penalty, gradient = residual @ solutions[0], 2 * backward(residual)
    return Proposal(
        -corrections[0],
        joint[:, :size],
        jnp.sum(joint**2, axis=1),
        penalty,
        gradient,
        jnp.all(solved),
    )
