"""Run back through the merges of a Gaussian-sum filter, in the manner of Kim (1994).

As in the Kalman smoother, the message about a hypothesis is the distribution of its white vector
given all the data. A merged hypothesis hands that to its members, which are alike, so the same
correction nearly holds for each. No covariance of the state is inverted, so this is stable when the
process noise is singular.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.numerics.roots import orthogonalize, solve_lower, variances
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Diagnostics
from gbfilter.solvers.beliefs import Belief, Diffuse, Gaussian, Particles
from gbfilter.solvers.gaussian import diffuse
from gbfilter.solvers.gaussian.base import GaussianSolver, Link
from gbfilter.solvers.gaussian_sum.generation import Generation, proper
from gbfilter.solvers.gaussian_sum.hypotheses import IMPOSSIBLE, GaussianMixture, Hypotheses, take
from gbfilter.solvers.gaussian_sum.merging import Pool

# Only the likeliest children are followed: as many as have this many numbers in their roots, but
# no fewer than this many for each hypothesis.
_FOLLOWED_ENTRIES, _FEWEST_FOLLOWED = 4096, 3


class Paths(NamedTuple):
    """The hypothesis that each drawn path is in, and its value of that one's white vector."""

    hypotheses: Int[Array, " paths"]
    points: Float[Array, "paths width"]


class Message(NamedTuple):
    """The hypotheses after a step, given all the data."""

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
    first = state.component_state(state.mean[0], state.root[0])
    white, flat = Gaussian(jnp.zeros(size), jnp.eye(size)), None
    if isinstance(first, diffuse.DiffuseState):
        white, flat = diffuse.last_message(first)
    paths = None
    if num_paths is not None:
        choice_key, point_key = jax.random.split(key)
        chosen = jax.random.categorical(choice_key, state.log_weights, shape=(num_paths,))
        paths = Paths(chosen, white.sample(point_key, num_paths))
    each = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), white)
    return Message(state.log_weights, each, flat, paths)


def through_merge(
    key: Array, generation: Generation, groups: Array, message: Message
) -> tuple[Message, Belief, Diagnostics]:
    """Go back one step, whose children were merged into these `groups`."""
    count, size = generation.parents.mean.shape
    pool = Pool.of(groups.astype(int), generation.log_weights, count)
    merged = pool.merged(generation.carried_parts(size))
    followed = _followed(pool, message.log_weights, size)
    pool = Pool.of(groups.astype(int)[followed], generation.log_weights[followed], count)
    log_weights = _log(pool.shares) + message.log_weights[pool.groups]
    weights = jax.nn.softmax(log_weights)

    states, links = generation.linked(followed)
    white = take(message.white, pool.groups)
    handovers = jax.vmap(Handover.of)(proper(states), take(merged, pool.groups), white)
    stage = generation.branching.given(take(generation.children.events, 0))
    back = partial(_step_back, generation.component, stage, message.flat)
    earlier, own, flats = jax.vmap(partial(back, key))(
        jax.vmap(Handover.marginal)(handovers, white), links
    )
    earlier_flat, own_flat = take(flats, 0)

    events, memory = take((generation.children.events, generation.children.memory), followed)
    diagnostics = generation.branching.findings(events, memory, own.mean, weights)
    parent_of = generation.parent_of[followed]
    parents = Pool.of(parent_of, log_weights, count)
    before = Message(
        jax.nn.log_softmax(parents.log_weights), parents.merged(earlier), earlier_flat, None
    )
    if message.paths is None:
        return before, generation.belief(own, weights, own_flat), diagnostics

    def one_path(key: Array, hypothesis: Array, point: Array) -> tuple[Paths, Array]:
        choice_key, slack_key, step_key = jax.random.split(key, 3)
        child = jax.random.categorical(choice_key, _log((pool.groups == hypothesis) * pool.shares))
        white = take(handovers, child).point(slack_key, point)
        earlier, own, _ = back(step_key, white, take(links, child))
        return Paths(parent_of[child], earlier.states[0]), own.states[0, generation.own_entries()]

    keys = jax.random.split(key, len(message.paths.points))
    paths, states = jax.vmap(one_path)(keys, *message.paths)
    own_flat = None if own_flat is None else own_flat[generation.own_entries()]
    return before._replace(paths=paths), _with_flat(Particles(states), own_flat), diagnostics


def at_origin(
    key: Array, component: GaussianSolver, origin: Stage, ahead: int, message: Message, links: Link
) -> Belief:
    """The belief about the static sites. The first `ahead` white numbers have no part in them."""
    flat = None if message.flat is None else message.flat[ahead:]
    back = partial(_step_back, component, origin, flat)
    if message.paths is None:
        white = Gaussian(message.white.mean[:, ahead:], message.white.root[:, ahead:])
        _, own, flats = jax.vmap(partial(back, key))(white, links)
        return _with_flat(GaussianMixture(own, jnp.exp(message.log_weights)), take(flats, 0)[1])
    hypotheses, points = message.paths
    keys, drawn = jax.random.split(key, len(points)), Particles(points[:, None, ahead:])
    _, own, flats = jax.vmap(back)(keys, drawn, take(links, hypotheses))
    return _with_flat(Particles(own.states[:, 0]), take(flats, 0)[1])


def _followed(pool: Pool, log_weights: Array, size: int) -> Array:
    """The children to follow: the leader of each group, and the likeliest of the others."""
    total, count = len(pool.groups), len(log_weights)
    most = max(_FOLLOWED_ENTRIES // max(size, 1) ** 2, _FEWEST_FOLLOWED * count)
    if total <= most:
        return jnp.arange(total)
    weights = pool.shares * jnp.exp(log_weights)[pool.groups]
    return lax.top_k(weights.at[pool.leaders].set(2.0), most)[1]


def _step_back(
    component: GaussianSolver, stage: Stage, flat: Array | None, key: Array, white: Any, link: Link
) -> tuple[Any, Any, tuple[Array | None, Array | None]]:
    """The component's own step: the earlier message, the belief, and the flat part of each."""
    earlier: Any
    earlier, own, _ = component.backward(key, _with_flat(white, flat), link, stage)
    if isinstance(earlier, Diffuse) and isinstance(own, Diffuse):
        return earlier.proper, own.proper, (earlier.flat, own.flat)
    return earlier, own, (None, None)


def _with_flat(belief: Any, flat: Array | None) -> Any:
    return belief if flat is None else Diffuse(belief, flat)


def _log(weights: Array) -> Array:
    return jnp.maximum(jnp.log(weights), IMPOSSIBLE)
