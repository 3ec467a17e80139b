"""Replace each entry's mixture with one Gaussian, by expectation propagation (Minka, 2001).

Each entry is judged against a forecast that has seen all the others. That allows for how uncertain
the state is, so a wide forecast does not make the filter sure of observations that happen to agree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gbfilter.noise.mixture.components import Mixture
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.numerics.mixing import LOG_2PI
from gbfilter.numerics.roots import variances

_SWEEPS, _DAMPING = 4, 0.5
# An observation that could belong to either component may widen the state. It is given at least
# this share of the precision that it would have if its component were known.
_LEAST_PRECISION = 0.1
# One error in this many is gross, with a Cauchy tail that starts at this many of the widest sd.
_GROSS_RARITY, GROSS_WIDTH = 1e4, 5.0


class Approximation(NamedTuple):
    """The Gaussian that approximates each entry's error, and the statistics of its mixture."""

    mean: Float[Array, " p"]
    precision: Float[Array, " p"]
    residual: Float[Array, " p"]
    spread: Float[Array, " p"]
    """The observation less its cavity (leave-one-out) forecast, and that forecast's variance."""
    log_density: Float[Array, " p"]
    counts: Float[Array, "p 3 components"]

    def log_ratio(self) -> Array:
        """The log of each observation's density under its mixture over that under this Gaussian."""
        total = self.spread + 1 / self.precision
        distance = (self.residual - self.mean) ** 2 / total
        return self.log_density + (jnp.log(total) + LOG_2PI + distance) / 2

    def applied(self, white: Innovation) -> Innovation:
        """A whitened innovation with these errors."""
        return white.adjusted(Adjustment(self.precision, -self.mean * white.observed))


def propagate(white: Innovation, mixture: Mixture, marginal: bool) -> tuple[Approximation, Array]:
    """The approximation for a whitened innovation, and the log density of its observations.

    If `marginal`, each entry is judged against the plain forecast.
    """
    first = _match_moments(white.residual, variances(white.spread), mixture)

    def sweep(_: Array, approximation: Approximation) -> Approximation:
        analysis = approximation.applied(white).analyse(white.spread)
        variance, error = variances(analysis.root), white.residual - analysis.shift
        # Take each entry's own observation out of the posterior again.
        kept = jnp.maximum(
            1 - white.observed * approximation.precision * variance, _rounding(error)
        )
        new = _match_moments(
            approximation.mean + (error - approximation.mean) / kept, variance / kept, mixture
        )
        old, fresh = _DAMPING * approximation.precision, (1 - _DAMPING) * new.precision
        mean = (old * approximation.mean + fresh * new.mean) / (old + fresh)
        return new._replace(mean=mean, precision=old + fresh)

    approximation = first if marginal else lax.fori_loop(0, _SWEEPS, sweep, first)
    effective = approximation.applied(white)
    if marginal:
        gaussian = jnp.sum(jax.vmap(Innovation.analyse)(effective.entrywise()).log_density)
    else:
        gaussian = effective.analyse().log_density
    rest = jnp.where(
        white.observed, approximation.log_ratio() + jnp.log(approximation.precision) / 2, 0.0
    )
    counts = approximation.counts * white.observed[:, None, None]
    return approximation._replace(counts=counts), gaussian + jnp.sum(rest)


def _match_moments(residual: Array, spread: Array, mixture: Mixture) -> Approximation:
    """The Gaussian errors that move forecasts of variance `spread` as the mixtures would."""
    # Beyond some width a forecast makes no difference, other than by rounding.
    shrink = 1 / jnp.maximum(spread * _rounding(spread), 1)
    residual, spread = (residual * jnp.sqrt(shrink))[:, None], (spread * shrink)[:, None]
    base = GROSS_WIDTH**2 * (mixture.means**2 + mixture.variances).max(axis=1, keepdims=True)
    gross = base + jnp.maximum(residual**2 - 9 * spread, 0)
    weights = jnp.hstack([mixture.weights, jnp.sqrt(base / gross) / _GROSS_RARITY])
    means, own = jnp.pad(mixture.means, ((0, 0), (0, 1))), jnp.hstack([mixture.variances, gross])

    total = spread + own
    gradients = (residual - means) / total
    terms = jnp.log(weights) - (jnp.log(total) + LOG_2PI + gradients**2 * total) / 2
    shares = jax.nn.softmax(terms)
    gradient, known = jnp.sum(shares * gradients, 1), jnp.sum(shares / total, 1)
    curvature = known - jnp.sum(shares * (gradients - gradient[:, None]) ** 2, 1)
    curvature = jnp.maximum(curvature, _LEAST_PRECISION * known)
    variance = jnp.maximum(1 / curvature - spread[:, 0], jnp.min(own, axis=1) / 2)

    errors, error_variance = means + own * gradients, own * spread / total
    counts = sufficient_statistics(shares, errors, error_variance, jnp.sqrt(base))
    mean = residual[:, 0] - gradient / curvature
    return Approximation(
        mean, 1 / variance, residual[:, 0], spread[:, 0], jax.nn.logsumexp(terms, 1), counts
    )


def sufficient_statistics(
    shares: Array, errors: Array, error_variance: Array, bound: Array
) -> Array:
    """The `Counts` of some uncertain errors, whose last component is the gross one.

    A gross error is cut at the `bound` and counted in the last, which so grows to meet many.
    """
    errors, error_variance = jnp.clip(errors, -bound, bound), jnp.minimum(error_variance, bound**2)
    counts = jnp.stack([shares, shares * errors, shares * (errors**2 + error_variance)], axis=-2)
    return counts[..., :-1].at[..., -1].add(counts[..., -1])


def _rounding(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5
