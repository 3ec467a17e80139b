"""Run back through a bank's steps, in the manner of Kim (1994).

As in the Kalman smoother, the message about a hypothesis is the distribution of its white vector
given all the data. A merged hypothesis hands that to its members, which are alike, so the same
correction nearly holds for each. Where nothing was merged, the moments are exact. No covariance of
the state is inverted, so this is stable when the process noise is singular.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.numerics.roots import orthogonalize, solve_lower, variances
from gbfilter.program.stage import Stage
from gbfilter.solvers.bank.branching import Branching
from gbfilter.solvers.bank.hypotheses import IMPOSSIBLE, Children, Hypotheses, take
from gbfilter.solvers.bank.merging import Pool
from gbfilter.solvers.base import Scoring
from gbfilter.solvers.beliefs import (
    Belief,
    Gaussian,
    GaussianMixture,
    Particles,
    flat_of,
    proper,
    with_flat,
)
from gbfilter.solvers.gaussian import diffuse
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.particle.resampling import effective_size
from gbfilter.solvers.time_loop import Diagnostics

# Only the likeliest members of the groups are followed: as many as have this many numbers in their
# roots, but at least this many for each hypothesis, and at most this many.
_FOLLOWED_ENTRIES, _FEWEST_FOLLOWED, _MOST_FOLLOWED = 4096, 3, 64


class Link(NamedTuple):
    """What the smoother needs to take a step again, which is less to store than its outcome."""

    parents: Hypotheses
    children: Children
    groups: Array | None
    scoring: Scoring

    @classmethod
    def of(cls, parents: Hypotheses, kept: Children, groups: Any, scoring: Scoring) -> "Link":
        """With the leader of each group, and the likeliest of the others."""
        count, size = parents.mean.shape
        most = min(_FOLLOWED_ENTRIES // max(size, 1) ** 2, _MOST_FOLLOWED * count)
        if len(kept.parent) > (most := max(most, _FEWEST_FOLLOWED * count)):
            pool = Pool.of(groups, kept.log_weights, count)
            followed = lax.top_k(pool.shares.at[pool.leaders].set(2.0), most)[1]
            kept, groups = take((kept, groups), followed)
        return cls(parents, kept, groups, scoring)


class Paths(NamedTuple):
    """The hypothesis that each drawn path is in, and its value of that one's white vector."""

    hypotheses: Int[Array, " paths"]
    points: Float[Array, "paths width"]


class Message(NamedTuple):
    """The hypotheses after a step, given all the data."""

    parts: Gaussian
    """Their beliefs as the filter had them."""
    log_weights: Float[Array, " hypotheses"]
    white: Gaussian
    flat: Array | None
    """The directions of a diffuse start that all the data leaves undetermined."""
    paths: Paths | None


class Handover(NamedTuple):
    """A member's white vector from its group's: `rotation · (u + shift) + slack · ε`."""

    shift: Float[Array, " width"]
    rotation: Float[Array, "width width"]
    slack: Float[Array, "width d"]

    @classmethod
    def of(cls, member: Any, group: Gaussian, white: Gaussian) -> "Handover":
        """The member starts `offset` from its group. Later data leaves a share of that."""
        size, width = len(group.mean), len(white.mean)
        offset = jnp.pad(solve_lower(group.root, member.mean - group.mean), (0, width - size))
        # Data cannot widen a Gaussian, though it can a merged one. That must not feed on itself.
        widening = jnp.max(variances(white.root[:size]), initial=1.0)
        shift = white.root @ (white.root.T @ offset) / widening - offset
        # The two white vectors correspond once both roots are triangular.
        turn, slack = (
            x[size:] for x in orthogonalize(jnp.vstack([member.root, jnp.eye(size)]), size)
        )
        rotation = jnp.eye(width).at[:size, :size].set(turn)
        return cls(shift, rotation, jnp.pad(slack, ((0, width - size), (0, 0))))

    def marginal(self, white: Gaussian) -> Gaussian:
        """The member's message."""
        root = jnp.hstack([self.rotation @ white.root, self.slack])
        return Gaussian(self.rotation @ (white.mean + self.shift), root)

    def point(self, key: Array, point: Array) -> Particles:
        """One path's message."""
        noise = jax.random.normal(key, self.slack.shape[1:])
        return Particles((self.rotation @ (point + self.shift) + self.slack @ noise)[None])


def last_message(key: Array, state: Hypotheses, num_paths: int | None) -> Message:
    """The message after the last step, when there is no later data."""
    count, size = state.mean.shape
    white, flat = Gaussian(jnp.zeros(size), jnp.eye(size)), None
    if state.flat is not None:
        white, flat = diffuse.last_message(state.component_state(take(state.parts, 0)))
    paths = None
    if num_paths is not None:
        choice_key, point_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, count, (num_paths,), p=jnp.exp(state.log_weights))
        paths = Paths(chosen, white.sample(point_key, num_paths))
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), white)
    return Message(state.parts, state.log_weights, each, flat, paths)


def step_back(
    key: Array, branching: Branching, link: Link, message: Message
) -> tuple[Message, Belief, Diagnostics]:
    """The message before a step, and the step's belief and diagnostics given all the data."""
    (parents, children, groups, scoring), count = link, len(message.log_weights)
    states, infos = branching.step(key, parents, children, scoring, True)
    log_weights, white, found = message.log_weights, message.white, {}
    if groups is None:
        found["smoothing_ess"] = effective_size(jnp.exp(log_weights))
    else:
        pool = Pool.of(groups, children.log_weights, count)
        merged, white = take((message.parts, white), pool.groups)
        log_weights = _log(pool.shares) + log_weights[pool.groups]
        handovers = jax.vmap(Handover.of)(proper(states), merged, white)
        white = jax.vmap(Handover.marginal)(handovers, white)

    _, stage = branching.given(*take((parents.parts, children.regime, children.anomaly), 0))
    back = partial(_component_back, branching.component, stage, message.flat)
    earlier, own, flats = jax.vmap(partial(back, key))(white, infos.link)
    weights, own_flat = jax.nn.softmax(log_weights), take(branching.own_entries(flats[1]), 0)
    found |= branching.findings(children, own.mean, weights)
    families = Pool.of(children.parent, log_weights, count)
    log_weights = jax.nn.log_softmax(families.log_weights)
    before = Message(parents.parts, log_weights, families.merged(earlier), take(flats[0], 0), None)
    if message.paths is None:
        return (
            before,
            with_flat(GaussianMixture(branching.own_entries(own), weights), own_flat),
            found,
        )

    def one_path(key: Array, hypothesis: Array, point: Array) -> tuple[Paths, Array]:
        choice_key, slack_key, step_key = jax.random.split(key, 3)
        child, white = hypothesis, Particles(point[None])
        if groups is not None:
            child = jax.random.categorical(choice_key, _log((pool.groups == child) * pool.shares))
            white = take(handovers, child).point(slack_key, point)
        earlier, own, _ = back(step_key, white, take(infos.link, child))
        return Paths(
            children.parent[child].astype(hypothesis.dtype), earlier.states[0]
        ), own.states[0]

    keys = jax.random.split(key, len(message.paths.points))
    paths, points = jax.vmap(one_path)(keys, *message.paths)
    belief = with_flat(Particles(branching.own_entries(points)), own_flat)
    return before._replace(paths=paths), belief, found


def at_origin(key: Array, branching: Branching, links: Any, message: Message) -> Belief:
    """The belief about the static sites. The leading white numbers have no part in them."""
    ahead = branching.num_leading
    flat = None if message.flat is None else message.flat[ahead:]
    back = partial(_component_back, branching.component, branching.stage, flat)
    if message.paths is None:
        _, own, flats = jax.vmap(partial(back, key))(take(message.white, jnp.s_[:, ahead:]), links)
        return with_flat(GaussianMixture(own, jnp.exp(message.log_weights)), take(flats[1], 0))
    hypotheses, points = message.paths
    keys, drawn = jax.random.split(key, len(points)), Particles(points[:, None, ahead:])
    _, own, flats = jax.vmap(back)(keys, drawn, take(links, hypotheses))
    return with_flat(Particles(own.states[:, 0]), take(flats[1], 0))


def _component_back(
    component: GaussianSolver, stage: Stage, flat: Array | None, key: Array, white: Any, link: Any
) -> tuple[Any, Any, tuple[Array | None, Array | None]]:
    """The component's own step: the earlier message, the belief, and the flat part of each."""
    earlier, own, _ = component.backward(key, with_flat(white, flat), link, stage)
    return proper(earlier), proper(own), (flat_of(earlier), flat_of(own))


def _log(weights: Array) -> Array:
    return jnp.maximum(jnp.log(weights), IMPOSSIBLE)
