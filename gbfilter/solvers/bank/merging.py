"""Bring many weighted Gaussians down to a few, by merging those that are alike.

The likeliest starts a group, and takes in all that are near it; then the likeliest of the rest, and
so on. Each group becomes the Gaussian with its moments (Salmond, 1990). Any left over are dropped,
unless every part is asked to join its nearest group.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from gbfilter.numerics.roots import by_rows, variances
from gbfilter.solvers.bank.hypotheses import IMPOSSIBLE
from gbfilter.solvers.beliefs import Gaussian

# Two are alike if, in every entry, the means are within one standard deviation of each other and
# the variances within this factor.
_VARIANCE_RATIO = 2.0
# Up to this many parts, all pairs are compared. A sort or a scatter would keep XLA from compiling
# the time loop as one native loop.
_FEW = 128


def likeliest(log_weights: Array, count: int) -> Int[Array, " count"]:
    """The indices of the largest weights, in order."""
    values, index = lax.stop_gradient(log_weights), jnp.arange(len(log_weights), dtype=jnp.int32)
    if len(values) > _FEW:
        return lax.top_k(values.astype(jnp.float32), count)[1]
    ahead = jnp.where(index < index[:, None], values >= values[:, None], values > values[:, None])
    ranks = jnp.sum(ahead, axis=1, dtype=jnp.int32)
    return jnp.sum(index * (ranks == index[:count, None]), axis=1, dtype=jnp.int32)


def group_alike(
    parts: Gaussian, log_weights: Array, count: int, slack: Array, keep_all: bool = False
) -> Int[Array, " c"]:
    """The group of each part, or `count` for none. Variances below `slack` are all alike.

    With `keep_all`, each regime gets a group before any gets two, and every part then joins the
    nearest leader of its regime. A regime is a value of the entries that have no spread.
    """
    mean, root, log_weights, slack = lax.stop_gradient((*parts, log_weights, slack))
    rounding = (64 * jnp.finfo(mean.dtype).eps * mean) ** 2
    discrete = jnp.all(variances(root) <= rounding, axis=0)[:, None]
    mean, variance = mean.T, (variances(root) + slack + rounding).T

    def gather(found: tuple[Array, Array, Array], number: Any) -> tuple[Any, None]:
        groups, nearest, least = found
        candidates = free = groups == count
        if keep_all:
            homeless = free & (nearest == count) & (log_weights > IMPOSSIBLE / 2)
            candidates = jnp.where(jnp.any(homeless), homeless, free)
        leader = jnp.argmax(jnp.where(candidates, log_weights, -jnp.inf))
        own, apart = variance[:, leader, None], (mean - mean[:, leader, None]) ** 2
        alike = apart <= own
        alike &= (variance <= _VARIANCE_RATIO * own) & (own <= _VARIANCE_RATIO * variance)
        if keep_all:
            distance = jnp.sum(jnp.where(discrete, 0.0, _divergence(variance, own, apart)), axis=0)
            closer = jnp.all(alike | ~discrete, axis=0) & (distance < least)
            nearest, least = jnp.where(closer, number, nearest), jnp.where(closer, distance, least)
        return (jnp.where(free & jnp.all(alike, axis=0), number, groups), nearest, least), None

    none = jnp.full(len(log_weights), count, jnp.int32)
    start = none, none, jnp.full(len(log_weights), jnp.inf, mean.dtype)
    groups, nearest, _ = lax.scan(gather, start, jnp.arange(count, dtype=jnp.int32))[0]
    return nearest if keep_all else groups


def _divergence(variance: Array, own: Array, apart: Array) -> Array:
    """Twice a part's Kullback–Leibler divergence from a leader, plus 1, entry by entry."""
    floor = jnp.where(own + variance > 0, jnp.finfo(own.dtype).eps * (own + variance), 1.0)
    variance, own = variance + floor, own + floor
    return (apart + variance) / own + jnp.log(own / variance)


class Pool(NamedTuple):
    """Parts sorted into groups, with each part's share of its group."""

    groups: Int[Array, " parts"]
    leaders: Int[Array, " groups"]
    """The heaviest part in each. An empty group has the first part, and no weight."""
    shares: Float[Array, " parts"]
    log_weights: Float[Array, " groups"]

    @classmethod
    def of(cls, groups: Array, log_weights: Array, count: int) -> "Pool":
        """The pool of `count` groups. A part in any other group gets no share."""
        kept, groups = groups < count, jnp.minimum(groups, count - 1)
        own = jnp.where(kept, lax.stop_gradient(log_weights), 2 * IMPOSSIBLE)
        top = _largest(own, groups, count, 2 * IMPOSSIBLE)
        tops, parts = _of_group(top, groups), jnp.arange(len(groups), dtype=jnp.int32)
        leading = jnp.where(kept & (own == tops), parts, 0)
        leaders = _largest(leading, groups, count, 0)
        relative = jnp.where(kept, jnp.exp(jnp.where(kept, log_weights - tops, 0.0)), 0.0)
        totals = jnp.maximum(_sums(relative, groups, count), 0.5)  # at least 1, unless it is empty
        log_totals = jnp.maximum(top + jnp.log(totals), IMPOSSIBLE)
        return cls(groups, leaders, relative / _of_group(totals, groups), log_totals)

    def pooled(self, values: Float[Array, "parts m"]) -> Float[Array, "groups m"]:
        """Each group's weighted sum."""
        return _sums(self.shares[:, None] * values, self.groups, len(self.leaders))

    def average(self, values: Float[Array, "parts m"]) -> Float[Array, "groups m"]:
        """Each group's mean. It is exact where the members agree, as on a discrete value."""
        anchors = _of_group(values, self.leaders)
        return anchors + self.pooled(values - _of_group(anchors, self.groups))

    def merged(self, parts: Gaussian) -> Gaussian:
        """Each group's Gaussian, with a lower triangular root.

        This is `orthogonalize` on the members' roots laid side by side, so it forms no covariance.
        """
        mean = self.average(parts.mean)
        size = mean.shape[1]
        if size == 0:
            return Gaussian(mean, jnp.zeros((len(mean), 0, 0)))
        rows = jnp.concatenate(
            [parts.root, (parts.mean - _of_group(mean, self.groups))[..., None]], axis=-1
        )
        rounding = (8 * jnp.finfo(rows.dtype).eps) ** 2 * self.pooled(variances(rows))

        def eliminate(rows: Array, index: Any) -> tuple[Array, Array]:
            pivot = rows[:, index, None]
            products = self.pooled(jnp.sum(rows * pivot, axis=-1))
            variance = products[:, index, None]
            spent = variance <= rounding[:, index, None] + jnp.finfo(rows.dtype).eps ** 8
            products, variance = jnp.where(spent, 0.0, products), jnp.where(spent, 1.0, variance)
            ratios = _of_group(products / variance, self.groups)
            return rows - ratios[..., None] * pivot, products / jnp.sqrt(variance)

        return Gaussian(mean, by_rows(eliminate, rows, size)[1])


def _sums(values: Array, groups: Array, count: int) -> Array:
    if len(groups) <= _FEW:
        members = (groups == jnp.arange(count)[:, None]).reshape(
            count, -1, *[1] * (values.ndim - 1)
        )
        return jnp.sum(jnp.where(members, values, 0.0), axis=1)
    return jax.ops.segment_sum(values, groups, count, mode="promise_in_bounds")


def _largest(values: Array, groups: Array, count: int, least: float) -> Array:
    if len(groups) <= _FEW:
        return jnp.max(jnp.where(groups == jnp.arange(count)[:, None], values, least), axis=1)
    return jnp.full(count, least, values.dtype).at[groups].max(values, mode="promise_in_bounds")


def _of_group(values: Array, groups: Array) -> Array:
    return values.at[groups].get(mode="promise_in_bounds", wrap_negative_indices=False)
