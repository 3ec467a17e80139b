"""Estimate the mixture from the whole series, by variational EM around the smoother.

It starts from the model's own Gaussian errors, so it owes nothing to the filter's early mistakes.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from gbfilter.noise.base import Context, Hindsight, Inference
from gbfilter.noise.mixture import components
from gbfilter.noise.mixture.components import STARTS, Counts, Mixture
from gbfilter.noise.mixture.propagation import GROSS_WIDTH, sufficient_statistics
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_variances
from gbfilter.program.stage import Stage

# The mixture is fitted this many times for each pass of the smoother, which costs far more.
_FITS_PER_PASS = 3
# The other entries' counts weigh more than in the filter, as each one's own are far more here.
_POOLED_COUNT = 1000.0
# The passes stop once the approximations' weights change by no more than this share, on average.
_TOLERANCE = 1e-3
# An error is extreme if it is over this many stated spreads, and this many median errors.
_EXTREME, _EXTREME_MEDIANS = 30.0, 8.0


@dataclass(frozen=True, eq=False)
class MixtureHindsight(Hindsight):
    """The Gaussian that stands for each observation's error, and the estimates behind those."""

    mean: Float[Array, "steps p"]
    weight: Float[Array, "steps p"]
    errors: Float[Array, "steps p"]
    counts: Counts
    correlation: Float[Array, ""]

    most_passes = 40
    _traced = ("mean", "weight", "errors", "counts", "correlation")

    @classmethod
    def first(cls, steps: int, entries: int, size: int) -> "MixtureHindsight":
        """The model's own errors."""
        zeros = jnp.zeros((steps, entries))
        return cls(zeros, zeros + 1, zeros, jnp.zeros((entries, 3, size)), jnp.zeros(()))

    def init(self, stage: Stage, local: bool) -> Array:
        """The number of the step."""
        return jnp.zeros((), jnp.int32)

    def infer(self, context: Context, innovation: Innovation, memory: Array) -> Inference:
        weight, mean = self.weight[memory], self.mean[memory]
        adjustment = innovation.unwhitened_entries(Adjustment(weight, -mean))
        variance = noise_variances(innovation.noise) / weight
        return Inference(adjustment, memory + 1, jnp.zeros(()), {}, variance)

    def revised(
        self, errors: Array, error_variance: Array, observed: Array
    ) -> tuple["MixtureHindsight", Array]:
        # An extreme observation that was believed distorts the whole path, and a mixture fitted to
        # those errors would stay too wide. So they are set aside before anything is learned.
        sizes = jnp.where(observed, jnp.abs(lax.stop_gradient(errors)), jnp.nan)
        limit = jnp.maximum(_EXTREME, _EXTREME_MEDIANS * jnp.nanmedian(sizes))
        distorted = jnp.all(self.counts == 0) & jnp.any(jnp.sqrt(self.weight) * sizes > limit)
        screened = replace(self, weight=jnp.where(sizes > limit, sizes**-2, 1.0), errors=errors)
        learned, settled = self._learned(errors, error_variance, observed, sizes > limit)
        return jax.tree.map(partial(jnp.where, distorted), screened, learned), settled & ~distorted

    def _learned(
        self, errors: Array, error_variance: Array, observed: Array, extreme: Array
    ) -> tuple["MixtureHindsight", Array]:
        error, spread = errors[..., None], error_variance[..., None]

        def e_step(counts: Array) -> tuple[Array, Array, Array]:
            weights, means, variances, *_ = _fitted(counts).anchored()
            base = GROSS_WIDTH**2 * jnp.max(means**2 + variances, axis=1, keepdims=True)
            distance = ((error - means) ** 2 + spread) / variances
            terms = jnp.log(weights) - (jnp.log(variances) + distance) / 2
            gross = error**2 > base
            shares = jnp.concatenate([jax.nn.softmax(terms) * ~gross, gross], axis=-1)
            # If counted, a few extreme errors would widen a component further at each fit.
            counted = observed[..., None] & ~(gross & extreme[..., None])
            new = sufficient_statistics(shares * counted, error, spread, jnp.sqrt(base))
            gross_precision = (gross / (base + error**2))[..., 0]
            return jnp.sum(new, axis=0), shares[..., :-1] / variances, gross_precision

        counts = lax.fori_loop(0, _FITS_PER_PASS, lambda _, old: e_step(old)[0], self.counts)
        (_, precisions, gross), mixture = e_step(counts), _fitted(counts)
        standard = components.standardised(errors, mixture)
        ordinary = observed & ~(extreme & (gross > 0))
        pairs = components.pair_sums(standard[:-1], standard[1:], ordinary[:-1] & ordinary[1:])
        correlation = components.persistence(pairs)
        precisions *= mixture.trust(correlation)
        weight = jnp.sum(precisions, axis=-1) + gross
        mean = jnp.sum(precisions * mixture.anchored().means, axis=-1) / weight
        change = jnp.sum(observed * jnp.abs(weight - self.weight)) / jnp.sum(observed * weight)
        return MixtureHindsight(mean, weight, errors, counts, correlation), ~(change > _TOLERANCE)

    def diagnostics(self) -> dict[str, Array]:
        fixed = _fitted(self.counts).diagnostics() | {"persistence": self.correlation}
        steps = len(self.errors)
        repeated = {name: jnp.broadcast_to(x, (steps, *x.shape)) for name, x in fixed.items()}
        return repeated | {"error": self.errors}


def _fitted(counts: Counts) -> Mixture:
    return Mixture.fitted(counts, STARTS[0], skewed=True, pooled=_POOLED_COUNT)
