"""Replace each entry's mixture with one Gaussian, by expectation propagation (Minka, 2001).

Each entry is judged against a forecast that has seen all the others. That allows for how uncertain
the state is, so a wide forecast does not make the filter sure of any readings that happen to agree.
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
# A reading that could belong to either component may widen the state. It is given at least this
# share of the precision that it would have if its component were known.
_LEAST_PRECISION = 0.1
# One reading in this many is a gross error, with a Cauchy's tail from this many of the widest sd.
_GROSS_RARITY, GROSS_WIDTH = 1e4, 5.0


class Standin(NamedTuple):
    """The Gaussian that stands for each entry's error, and what its mixture made of the reading."""

    mean: Float[Array, " p"]
    precision: Float[Array, " p"]
    miss: Float[Array, " p"]
    spread: Float[Array, " p"]
    """The reading less the forecast that it was judged against, and that forecast's variance."""
    log_density: Float[Array, " p"]
    counts: Float[Array, "p 3 components"]

    def log_ratio(self) -> Array:
        """The log of each reading's density under its mixture over that under this Gaussian."""
        total = self.spread + 1 / self.precision
        return (
            self.log_density + (jnp.log(total) + LOG_2PI + (self.miss - self.mean) ** 2 / total) / 2
        )

    def applied(self, white: Innovation) -> Innovation:
        """A whitened innovation with these errors."""
        return white.adjusted(Adjustment(self.precision, -self.mean * white.observed))


def propagate(white: Innovation, mixture: Mixture, alone: bool) -> tuple[Standin, Array]:
    """The stand-in for a whitened innovation, and the log density of its readings.

    If `alone`, each entry is judged against the plain forecast.
    """
    first = _matched(white.residual, variances(white.spread), mixture)

    def sweep(_: Array, standin: Standin) -> Standin:
        analysis = standin.applied(white).analyse(white.spread)
        variance, error = variances(analysis.root), white.residual - analysis.shift
        # Take each entry's own reading out of the posterior again.
        kept = jnp.maximum(1 - white.observed * standin.precision * variance, _rounding(error))
        new = _matched(standin.mean + (error - standin.mean) / kept, variance / kept, mixture)
        old, fresh = _DAMPING * standin.precision, (1 - _DAMPING) * new.precision
        mean = (old * standin.mean + fresh * new.mean) / (old + fresh)
        return new._replace(mean=mean, precision=old + fresh)

    standin = first if alone else lax.fori_loop(0, _SWEEPS, sweep, first)
    effective = standin.applied(white)
    if alone:
        gaussian = jnp.sum(jax.vmap(Innovation.analyse)(effective.entrywise()).log_density)
    else:
        gaussian = effective.analyse().log_density
    rest = jnp.where(white.observed, standin.log_ratio() + jnp.log(standin.precision) / 2, 0.0)
    return standin._replace(
        counts=standin.counts * white.observed[:, None, None]
    ), gaussian + jnp.sum(rest)


def _matched(miss: Array, spread: Array, mixture: Mixture) -> Standin:
    """The Gaussian errors that move forecasts of variance `spread` as the mixtures would."""
    # Beyond some width a forecast makes no difference, other than by rounding.
    shrink = 1 / jnp.maximum(spread * _rounding(spread), 1)
    miss, spread = (miss * jnp.sqrt(shrink))[:, None], (spread * shrink)[:, None]
    base = GROSS_WIDTH**2 * (mixture.means**2 + mixture.variances).max(axis=1, keepdims=True)
    gross = base + jnp.maximum(miss**2 - 9 * spread, 0)
    weights = jnp.hstack([mixture.weights, jnp.sqrt(base / gross) / _GROSS_RARITY])
    means, own = jnp.pad(mixture.means, ((0, 0), (0, 1))), jnp.hstack([mixture.variances, gross])

    total = spread + own
    pulls = (miss - means) / total
    terms = jnp.log(weights) - (jnp.log(total) + LOG_2PI + pulls**2 * total) / 2
    shares = jax.nn.softmax(terms)
    pull, known = jnp.sum(shares * pulls, 1), jnp.sum(shares / total, 1)
    curvature = known - jnp.sum(shares * (pulls - pull[:, None]) ** 2, 1)
    curvature = jnp.maximum(curvature, _LEAST_PRECISION * known)
    variance = jnp.maximum(1 / curvature - spread[:, 0], jnp.min(own, axis=1) / 2)

    errors, doubt = means + own * pulls, own * spread / total
    counts = tally(shares, errors, doubt, jnp.sqrt(base))
    mean = miss[:, 0] - pull / curvature
    return Standin(mean, 1 / variance, miss[:, 0], spread[:, 0], jax.nn.logsumexp(terms, 1), counts)


def tally(shares: Array, errors: Array, doubt: Array, bound: Array) -> Array:
    """The counts of some errors of variance `doubt`, whose last component is the gross one.

    A gross error is cut at the `bound` and counted in the last, which so grows to meet many.
    """
    errors, doubt = jnp.clip(errors, -bound, bound), jnp.minimum(doubt, bound**2)
    counts = jnp.stack([shares, shares * errors, shares * (errors**2 + doubt)], axis=-2)
    return counts[..., :-1].at[..., -1].add(counts[..., -1])


def _rounding(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** 0.5
