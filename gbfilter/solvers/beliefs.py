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
from gbfilter.numerics.roots import variances
from gbfilter.program.sites import Site
from gbfilter.program.stage import Affine, Stage

_QUADRATURE_POINTS = 2048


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


class Diffuse(NamedTuple):
    """A belief that is flat in some directions: `proper + flat @ δ`, for any `δ` at all."""

    proper: Any
    """A belief that is `Particles`, or has a `mean`."""
    flat: Float[Array, "n k"]

    def loadings(self, fn: Callable[[Array], Array]) -> Float[Array, "m k"]:
        """How a function of the state moves with `δ`. A row of zeros marks a determined entry."""
        proper = self.proper
        centre = proper.states[0] if isinstance(proper, Particles) else proper.mean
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
