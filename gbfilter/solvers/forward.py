"""The forward–backward algorithm (Rabiner, 1989), over every value of the step's discrete sites.

The belief has one slot for each sequence of the last few steps' draws: as many as the carry
remembers. A step extends every slot by every new draw, and then sums over the oldest. A random
initial carry takes the place of the draws before the first, in as many more slots as it needs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.divergences.base import Candidates
from gbfilter.divergences.kl import is_tempered
from gbfilter.program.analysis import discrete
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info, Scoring, Solver, weight_diagnostics
from gbfilter.solvers.beliefs import Belief, Particles
from gbfilter.solvers.fit_scores import TEMPERED_EVIDENCE
from gbfilter.solvers.particle.weighting import observation_forecast
from gbfilter.solvers.time_loop import Diagnostics

_MOST_PAIRS = 250_000
# It stands for the logarithm of 0, which would make derivatives NaN.
NEVER = -1e30


class Slots(NamedTuple):
    """States, or their carried entries, with normalized log probabilities."""

    states: Float[Array, "slots n"]
    log_probs: Float[Array, " slots"]


@dataclass(frozen=True)
class Forward(Solver):
    """The forward–backward algorithm, which is exact for a hidden Markov model.

    Every latent site must take finitely many values. The observations may have any distribution.

    Examples:
        >>> import jax, numpyro, numpyro.distributions as dist, gbfilter as gb
        >>> from numpyro.contrib.control_flow import scan
        >>> def model(y):
        ...     def step(on, y_t):
        ...         on = numpyro.sample("on", dist.Bernoulli(0.1 + 0.8 * on))
        ...         numpyro.sample("y", dist.Normal(3.0 * on), obs=y_t)
        ...         return on, None
        ...     scan(step, 0, y)
        >>> flt = gb.Filter(model, solver=gb.Forward())
        >>> flt.run(jax.random.key(0), [0.0, 3.0]).mean["on"].round(2)
        array([0.  , 0.91])
    """

    exact = True
    handles_heavy_tails = True
    splits_series = True
    accuracy = "exact"

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        structure = model.structure
        for site in structure.free + structure.step_draws:
            if site.distribution.support is None or site.data is not None:
                return f"{site.name!r} is latent, and takes no short list of values"
        if scoring.noise is not None:
            return (
                "what a noise rule learns depends on the whole path, and paths are too many to list"
            )
        if not structure.step_draws or structure.coefficients:
            return "it needs a state that the step draws afresh"
        if discrete.memory(structure) is None:
            return "the carry accumulates, so it takes too many values"
        if _slot_count(structure) * _width(structure) > _MOST_PAIRS:
            return "the state takes too many values"
        return None

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Slots, Slots]:
        structure = origin.layout.structure
        first = _extended(Slots(jnp.zeros((1, 0)), jnp.zeros(1)), origin)
        first = _padded(first, _slot_count(structure))
        return Slots(first.states[:, : origin.carried_size], first.log_probs), first

    def step(
        self, key: Array, state: Slots, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Slots, Info]:
        states, log_prior = _extended(state, stage)
        predicted = Particles(states, jnp.exp(log_prior))
        candidates = Candidates(stage, states, jnp.exp(log_prior))
        loss = scoring.divergence.loss(key, candidates)
        score = jax.nn.logsumexp(log_prior + jnp.maximum(candidates.log_probs, NEVER))
        log_probs = log_prior - jnp.minimum(loss.values, -NEVER)
        hopeless = jnp.max(log_probs) < NEVER / 2  # no state allows the observation: skip it
        evidence = jnp.where(hopeless, -jnp.inf, jax.nn.logsumexp(log_probs))
        log_probs = jax.nn.log_softmax(jnp.where(hopeless, log_prior, log_probs))

        diagnostics = weight_diagnostics(loss.weight, stage.observed)
        diagnostics["log_predictive"] = jnp.where(score < NEVER / 2, -jnp.inf, score)
        if is_tempered(scoring.divergence):
            diagnostics[TEMPERED_EVIDENCE] = evidence
        forecast, count = observation_forecast(key, stage, predicted), len(state.log_probs)
        filtered = Particles(states, jnp.exp(log_probs))
        merged = jnp.maximum(jax.nn.logsumexp(log_probs.reshape(-1, count), axis=0), NEVER)
        state = Slots(states[:count, : stage.carried_size], merged)
        return state, Info(predicted, filtered, forecast, diagnostics, Slots(states, log_probs))

    def carried(self, state: Slots) -> Belief:
        return Particles(state.states, jnp.exp(state.log_probs))

    def start_backward(
        self, key: Array, state: Slots, num_paths: int | None
    ) -> tuple[Array, Array | None]:
        """Each slot's probability given all the data, and the slot of each path."""
        if num_paths is None:
            return jnp.exp(state.log_probs), None
        return jnp.exp(state.log_probs), jax.random.categorical(
            key, state.log_probs, shape=(num_paths,)
        )

    def backward(
        self, key: Array, message: tuple[Array, Array | None], link: Slots, stage: Stage
    ) -> tuple[tuple[Array, Array | None], Belief, Diagnostics]:
        (probs, paths), count = message, len(message[0])
        oldest = link.log_probs.reshape(-1, count)
        joint = jnp.ravel(jax.nn.softmax(oldest, axis=0) * probs)
        earlier = jnp.sum(joint.reshape(count, -1), axis=1)
        if paths is None:
            return (earlier, None), Particles(link.states, joint), {}
        chosen = jax.random.categorical(key, oldest[:, paths], axis=0) * count + paths
        return (earlier, chosen // len(oldest)), Particles(link.states[chosen]), {}


@dataclass(frozen=True)
class Viterbi(Forward):
    """The one likeliest path (Viterbi, 1967), as a draw: a maximum takes the place of each sum."""

    def step(
        self, key: Array, state: Slots, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Slots, Info]:
        state, info = super().step(key, state, stage, scoring, smoothing)
        best = jnp.max(info.link.log_probs.reshape(-1, len(state.log_probs)), axis=0)
        return state._replace(log_probs=best), info

    def start_backward(
        self, key: Array, state: Slots, num_paths: int | None
    ) -> tuple[Array, Array | None]:
        return state.log_probs, jnp.argmax(state.log_probs, keepdims=True)

    def backward(
        self, key: Array, message: tuple[Array, Array | None], link: Slots, stage: Stage
    ) -> tuple[tuple[Array, Array | None], Belief, Diagnostics]:
        (last, path), count = message, len(message[0])
        assert path is not None
        oldest = link.log_probs.reshape(-1, count)
        chosen = jnp.argmax(oldest[:, path], axis=0) * count + path
        return (last, chosen // len(oldest)), Particles(link.states[chosen]), {}


def _width(structure: Structure) -> int:
    """The slots for one step's draws.

    The initial states use the same slots if that is affordable. Checkpoints rely on this layout.
    """
    start, step = map(discrete.count_choices, (structure.free, structure.step_draws))
    shared, depth = max(start, step), discrete.memory(structure) or 1
    return shared if depth == 1 or shared ** (depth + 1) <= _MOST_PAIRS else step


def _slot_count(structure: Structure) -> int:
    """Enough slots to keep the initial states apart until the carry has forgotten them.

    It is a multiple of the number of remembered sequences, so slots that merge end in the same one.
    """
    width, start = _width(structure), discrete.count_choices(structure.free)
    return int(width ** (discrete.memory(structure) or 1)) * -(-start // width)


def _extended(slots: Slots, stage: Stage) -> Slots:
    """Each slot followed by each value of the stage's draws."""
    choices = discrete.choices(stage.layout.draws)
    width = max(len(choices), _width(stage.layout.structure))

    def extend(carried: Array, log_prob: Array) -> Slots:
        states, moves = jax.vmap(stage.chosen_transition, (None, 0))(carried, jnp.asarray(choices))
        return _padded(
            Slots(states, jnp.maximum(log_prob + jnp.maximum(moves, NEVER), NEVER)), width
        )

    states, log_probs = jax.vmap(extend)(*slots)
    return Slots(states.reshape(log_probs.size, states.shape[-1]), log_probs.ravel())


def _padded(slots: Slots, count: int) -> Slots:
    """With more slots, which repeat these and are impossible."""
    rows = np.arange(count) % len(slots.log_probs)
    return Slots(
        slots.states[rows], jnp.where(rows == np.arange(count), slots.log_probs[rows], NEVER)
    )
