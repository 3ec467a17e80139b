"""Distributions over the state, and the moments of any site under them."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import ndtri

from gbfilter.numerics.circle import unwrapped
from gbfilter.numerics.diffuse import is_undetermined, mapped
from gbfilter.numerics.links import Link
from gbfilter.numerics.roots import covariance_root, variances
from gbfilter.program.sites import Kind, Site
from gbfilter.program.stage import Affine, Stage

_QUADRATURE_POINTS = 2048
# In a mixture of up to this many Gaussians, each has a quadrature of its own.
_FEW_PARTS = 24


class Moments(NamedTuple):
    """The moments of a flat vector.

    Attributes:
        mean: The mean of each entry.
        variance: The variance of each entry.
        covariance: The whole matrix, where it was asked for.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Moments
        >>> Moments(mean=jnp.zeros(2), variance=jnp.ones(2)).covariance is None
        True
    """

    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    covariance: Float[Array, "m m"] | None = None

    def through(self, link: Link | None) -> "Moments":
        """Those of a link of the Gaussian with these moments."""
        if link is None:
            return self
        mean, variance = link.moments(self.mean, self.variance)
        if self.covariance is None:
            return Moments(mean, variance)
        if link is Link.EXP:
            return Moments(mean, variance, jnp.outer(mean, mean) * jnp.expm1(self.covariance))
        points = Gaussian(self.mean, covariance_root(self.covariance)).quadrature()
        matrix = points.summarize(link.forward(points.states), covariance=True).covariance
        assert matrix is not None
        return Moments(mean, variance, jnp.fill_diagonal(matrix, variance, inplace=False))


class Belief(Protocol):
    """A distribution over the state."""

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """The moments of a latent or deterministic site."""

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Equally weighted states. A belief that already is just those returns them in order."""


class Gaussian(NamedTuple):
    """A Gaussian belief: `mean + root @ u`, where `u` is standard normal.

    Attributes:
        mean: The mean of the state.
        root: Any matrix for which `root @ root.T` is the covariance.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from gbfilter.extend import Gaussian
        >>> Gaussian(jnp.zeros(2), jnp.eye(2)).sample(jax.random.key(0), 5).shape
        (5, 2)
    """

    mean: Float[Array, " n"]
    root: Float[Array, "n width"]

    def through(self, affine: Affine) -> "Gaussian":
        """The image under an affine map."""
        return Gaussian(affine.offset + affine.matrix @ self.mean, affine.matrix @ self.root)

    def rows(self, span: slice) -> "Gaussian":
        """The marginal of some entries."""
        return Gaussian(self.mean[span], self.root[span])

    def quadrature(self) -> "Particles":
        """Quasi-Monte Carlo points that have exactly this mean and covariance."""
        points = self.mean + jnp.asarray(_white_points(self.root.shape[1])) @ self.root.T
        return Particles(points, jnp.full(len(points), 1 / len(points)))

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """Exact for a site that is affine in the state, and by quasi-Monte Carlo for any other."""
        layout = stage.layout
        if site.link and site.kind is Kind.DETERMINISTIC:
            hidden = Site("", site.kind, site.place, site.params[0])
            return self.moments(stage, hidden, covariance).through(site.link)
        if span := layout.spans(layout.state).get(site.value):
            image = self.rows(span)
        elif not layout.on_state[site.value].nonlinear:
            image = self.through(Affine.of(lambda x: stage.read(site, x), len(self.mean)))
        else:
            return self.quadrature().moments(stage, site, covariance)
        return Moments(
            image.mean, variances(image.root), image.root @ image.root.T if covariance else None
        )

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Independent draws."""
        return self.mean + jax.random.normal(key, (count, self.root.shape[1])) @ self.root.T


class Particles(NamedTuple):
    """A belief that is held as samples.

    Attributes:
        states: One state in each row.
        weights: Weights that sum to 1, or `None` for an equally weighted ensemble.

    Examples:
        >>> import jax.numpy as jnp
        >>> from gbfilter.extend import Particles
        >>> belief = Particles(jnp.array([[0.0], [4.0]]), jnp.array([0.75, 0.25]))
        >>> belief.summarize(belief.states).mean.tolist()
        [1.0]
    """

    states: Float[Array, "particles n"]
    weights: Float[Array, " particles"] | None = None

    def average(self, values: Float[Array, "particles m"]) -> Float[Array, " m"]:
        """The weighted mean of one vector for each particle."""
        if self.weights is None:
            return jnp.mean(values, axis=0)
        return self.weights @ values

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """The weighted sample moments. Those of an angle are taken on the circle."""
        values = jax.vmap(lambda x: stage.read(site, x))(self.states)
        return self.summarize(unwrapped(values, stage.periods(site), self.weights), covariance)

    def summarize(self, values: Float[Array, "particles m"], covariance: bool = False) -> Moments:
        """The moments of one vector for each particle; unbiased ones for an ensemble."""
        mean = self.average(values)
        anomalies = values - mean
        weights = (
            jnp.full(len(values), 1 / (len(values) - 1)) if self.weights is None else self.weights
        )
        outer = (anomalies.T * weights) @ anomalies if covariance else None
        return Moments(mean, weights @ anomalies**2, outer)

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Draws from the weighted sample."""
        if self.weights is None and count == len(self.states):
            return self.states
        return jax.random.choice(key, self.states, (count,), p=self.weights)


class GaussianMixture(NamedTuple):
    """A belief that is a weighted sum of Gaussians. The weights add up to 1."""

    parts: Gaussian
    weights: Float[Array, " parts"]

    @property
    def mean(self) -> Float[Array, " n"]:
        """The mean of the whole state."""
        return self.weights @ self.parts.mean

    def quadrature(self) -> Particles:
        """Quasi-Monte Carlo points, shared among the parts in proportion to their weights."""
        white = _white_points(self.parts.root.shape[2])
        pairs = np.stack(np.split(white, 2), axis=1)  # each point beside its mirror image
        count = max(2 * len(white), len(self.weights))
        ends = jnp.cumsum(self.weights)
        chosen = jnp.searchsorted(ends, (np.arange(count) + 0.5) / count * ends[-1], method="sort")
        pairs = np.resize(pairs, (count, *pairs.shape[1:]))
        offsets = jnp.einsum("pik,psk->spi", self.parts.root[chosen], pairs)
        points = jnp.concatenate(self.parts.mean[chosen] + offsets)
        return Particles(points, jnp.full(len(points), 1 / len(points)))

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """By the law of total variance."""
        is_curved = stage.layout.on_state[site.value].nonlinear and not site.link
        if is_curved and len(self.weights) > _FEW_PARTS:
            return self.quadrature().moments(stage, site, covariance)
        each = jax.vmap(lambda part: part.moments(stage, site, covariance))(self.parts)
        return mixed(each, self.weights, stage.periods(site))

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Independent draws."""
        choice_key, noise_key = jax.random.split(key)
        chosen = jax.random.choice(choice_key, len(self.weights), (count,), p=self.weights)
        roots = self.parts.root[chosen]
        white = jax.random.normal(noise_key, roots.shape[::2])
        return self.parts.mean[chosen] + jnp.einsum("pik,pk->pi", roots, white)


class Diffuse(NamedTuple):
    """A belief that is flat in some directions: `proper + flat @ δ`, for any `δ` at all."""

    proper: Any
    """A belief that is `Particles`, or has a `mean`."""
    flat: Float[Array, "n k"]

    def loadings(self, fn: Callable[[Array], Array]) -> Float[Array, "m k"]:
        """How a function of the state moves with `δ`. A row of zeros marks a determined entry."""
        centre = self.proper.states[0] if isinstance(self.proper, Particles) else self.proper.mean
        # A nonlinear function may be level at one point, so look at one on either side too.
        away = self.flat @ jnp.sqrt(jnp.arange(self.flat.shape[1]) + 2.0)
        found, *others = (
            mapped(jax.jacfwd(fn)(centre + side * away), self.flat) for side in (0, 1, -1)
        )
        for other in others:
            found = jnp.where(found == 0, other, found)
        return jnp.where(is_undetermined(self.flat.T), found, 0.0)

    def moments(self, stage: Stage, site: Site, covariance: bool) -> Moments:
        """The variance of an undetermined entry is infinite, and its mean is arbitrary."""
        mean, variance, matrix = self.proper.moments(stage, site, covariance)
        span = stage.layout.spans(stage.layout.state).get(site.value)
        flat = self.flat[span] if span else self.loadings(lambda x: stage.read(site, x))
        if matrix is not None:
            shared = flat @ flat.T
            matrix = jnp.where(shared == 0, matrix, jnp.where(shared < 0, -jnp.inf, jnp.inf))
        return Moments(mean, jnp.where(is_undetermined(flat), jnp.inf, variance), matrix)

    def sample(self, key: Array, count: int) -> Float[Array, "count n"]:
        """Draws at `δ = 0`, which are valid for whatever is determined."""
        return self.proper.sample(key, count)


def proper(belief: Any) -> Any:
    """A belief, or a Gaussian solver's state, without any flat directions."""
    return getattr(belief, "proper", belief)


def flat_of(belief: Any) -> Array | None:
    """Its flat directions, or `None` if its start was not diffuse."""
    return getattr(belief, "flat", None)


def with_flat(belief: Any, flat: Array | None) -> Any:
    """The inverse of `proper` and `flat_of`."""
    return belief if flat is None else Diffuse(belief, flat)


def mixed(each: Moments, weights: Array, periods: Array | None) -> Moments:
    """The moments of a mixture, from those of its parts."""
    means = Particles(unwrapped(each.mean, periods, weights), weights)
    mean, between, matrix = means.summarize(means.states, each.covariance is not None)
    if matrix is not None and each.covariance is not None:
        matrix += jnp.tensordot(weights, each.covariance, 1)
    within = jnp.where(weights[:, None] > 0, each.variance, 0.0)  # it may be infinite
    return Moments(mean, between + weights @ within, matrix)


@lru_cache(maxsize=16)
def _white_points(dimension: int) -> np.ndarray:
    """Sobol points for a standard Gaussian, corrected to have exactly its first two moments."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    count = _QUADRATURE_POINTS // 2
    while count < 2 * dimension:
        count *= 2
    half = ndtri(qmc.Sobol(dimension, seed=0).random(count))
    half = np.linalg.solve(np.linalg.cholesky(half.T @ half / count), half.T).T
    return np.concatenate([half, -half])
