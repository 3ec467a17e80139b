"""A Gaussian mixture for each entry's error, in units of its stated spread, fitted to counts."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Counts = Float[Array, "*starts p 3 components"]
"""For each entry and component, the sums of 1, of the error and of its square."""

# The mixtures to start from: the first component's weight, and the second's mean and sd. All are
# learned side by side, so that no one start, and no direction of the lean, has to be right.
STARTS = np.array([[0.97, 0.0, 5.0], [0.5, 0.0, 3.0], [0.5, 3.0, 3.0], [0.5, -3.0, 3.0]])
START_LOG_WEIGHTS = np.array([0.0, -1.0, -3.0, -3.0])
# A start with no lean keeps none, so that a lean has to earn its place in the predictions.
_SKEWED = STARTS[:, 1, None, None] != 0
# A start counts as this many observations, and this many more for each entry.
_START_COUNT, _START_COUNT_PER_ENTRY = 15.0, 5.0
# Those fade like any other counts. This many stay, so that no component can vanish.
_LASTING_COUNT = 4.0
# All entries' counts together are each one's prior, worth at most this many observations.
_POOLED_COUNT = 200.0
# Persistent errors are discounted, but good observations by no more than this. They also show how
# the state changes, which a persistent error does not hide.
_LEAST_TRUST, _MOST_PERSISTENT = 0.1, 0.999


class Mixture(NamedTuple):
    """The errors as they appear against the present state, with every mean free.

    Good observations, those of the narrowest component, must have mean 0, or a bias could hide in
    the state. So their mean is the state's own error, and is subtracted before an update.
    """

    weights: Float[Array, "*starts p components"]
    means: Float[Array, "*starts p components"]
    variances: Float[Array, "*starts p components"]
    good: Float[Array, "*starts 1 components"]
    """1 for the narrowest component and any that is much like it, and 0 for the others."""
    offset: Float[Array, "*starts 1 1"]
    """The mean of those, which all entries share."""

    @classmethod
    def fitted(
        cls,
        counts: Counts,
        starts: np.ndarray = STARTS,
        skewed: Any = _SKEWED,
        pooled: float = _POOLED_COUNT,
    ) -> "Mixture":
        """The most probable mixture from each of the `starts`, given the counts made under it.

        Unless it is `skewed`, all its means are 0.
        """
        prior = _LASTING_COUNT * _start_counts(starts, counts.shape[-1])
        everything = prior[..., None, :, :] + jnp.sum(counts, axis=-3, keepdims=True)
        others = everything - counts
        total = jnp.sum(others[..., :1, :], axis=-1, keepdims=True)
        with_prior = counts + others * jnp.minimum(1, pooled / total)
        weights, means, variances = _moments(with_prior, skewed)
        shares, shared_means, shared_variances = _moments(everything, skewed)
        good = _good(shares, shared_means, shared_variances)
        mass = good * shares
        offset = jnp.sum(mass * shared_means, -1, keepdims=True) / jnp.sum(mass, -1, keepdims=True)
        tied = means + good * (shared_means - means)
        return cls(weights, tied, variances + (tied - means) ** 2, good, offset)

    def anchored(self) -> "Mixture":
        """The same with the good observations' mean at 0."""
        return self._replace(means=self.means - self.offset, offset=0 * self.offset)

    def trust(self, correlation: Array) -> Float[Array, "*starts 1 components"]:
        """The information in an observation of each component, relative to an independent one."""
        share = (1 - correlation) / (1 + correlation)
        return jnp.maximum(share, _LEAST_TRUST * self.good)

    def mean(self) -> Float[Array, "*starts p"]:
        """Each entry's mean error."""
        return jnp.sum(self.weights * self.means, axis=-1)

    def mean_square(self) -> Float[Array, "*starts p"]:
        """Each entry's mean squared error."""
        return jnp.sum(self.weights * (self.means**2 + self.variances), axis=-1)

    def diagnostics(self) -> dict[str, Array]:
        """As a result shows it, with the narrowest component first."""
        order = jnp.argsort(self.variances, axis=-1)
        parts = self.weights, self.anchored().means, jnp.sqrt(self.variances)
        found = (jnp.take_along_axis(x, order, axis=-1) for x in parts)
        return dict(zip(("mixture_weights", "mixture_means", "mixture_stds"), found, strict=True))


def _moments(counts: Counts, skewed: Array) -> tuple[Array, Array, Array]:
    number, first, second = jnp.unstack(counts, axis=-2)
    means = jnp.where(skewed, first / number, 0.0)
    return number / jnp.sum(number, axis=-1, keepdims=True), means, second / number - means**2


def _good(weights: Array, means: Array, variances: Array) -> Array:
    """Of two that are equally narrow, the commoner is the good one."""
    best = jnp.argmax(weights / variances, axis=-1, keepdims=True)
    mean, variance = (jnp.take_along_axis(x, best, axis=-1) for x in (means, variances))
    apart, wider = (means - mean) ** 2 / (4 * variance), jnp.log(variances / variance) / 1.2
    return jnp.exp(-(apart**2) - wider**4)


def translated(counts: Counts, change: Array) -> Counts:
    """The counts of the same errors with `change` added to each."""
    number, first, second = jnp.unstack(counts, axis=-2)
    moved = first + change * number
    return jnp.stack([number, moved, second + change * (first + moved)], axis=-2)


def first_counts(entries: int, size: int) -> Counts:
    """The counts of each start before any observation."""
    each = _start_counts(STARTS, size) * (_START_COUNT / entries + _START_COUNT_PER_ENTRY)
    return jnp.repeat(jnp.asarray(each, float)[:, None], entries, axis=1)


def _start_counts(starts: np.ndarray, size: int) -> np.ndarray:
    """The counts of one observation from each start. Further components are ever wider."""
    share, mean, std = (column[..., None] for column in np.moveaxis(starts, -1, 0))
    first, widths = np.arange(size) == 0, 3.0 ** (np.arange(size) - 1)
    weights = np.where(first, share, (1 - share) / (size - 1))
    means, stds = np.where(first, 0, mean * widths), np.where(first, 1, std * widths)
    return np.stack([weights, weights * means, weights * (means**2 + stds**2)], axis=-2)


def standardised(errors: Array, mixture: Mixture) -> Array:
    """Errors about the mixture's mean, in its standard deviations, with gross ones cut short."""
    mean = mixture.mean()
    return jnp.clip((errors - mean) * jax.lax.rsqrt(mixture.mean_square() - mean**2), -3, 3)


def pair_sums(earlier: Array, later: Array, both: Bool[Array, "..."]) -> Float[Array, " 3"]:
    """Over pairs of successive `standardised` errors: their number, products and squares."""
    terms = jnp.stack([jnp.ones_like(later), earlier * later, (earlier**2 + later**2) / 2], axis=-1)
    return jnp.sum(jnp.where(both[..., None], terms, 0.0).reshape(-1, 3), axis=0)


def persistence(sums: Float[Array, " 3"]) -> Float[Array, ""]:
    """The errors' correlation from one step to the next, once it is clearly significant."""
    count, products, squares = sums
    correlation = jnp.clip(products / jnp.where(squares > 0, squares, 1.0), 0, _MOST_PERSISTENT)
    return correlation * jnp.clip((count * correlation**2 - 9) / 7, 0, 1)
