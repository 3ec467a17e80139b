"""An outlier indicator with a learned scale (Nakabayashi, ch. 4)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma

from gbfilter.noise.base import Context, Inference, Sampled, correlation_objection
from gbfilter.noise.groups import Groups, partition, predict
from gbfilter.noise.variational import VariationalRule, narrowed
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_variances
from gbfilter.numerics.mixing import LOG_2PI, StudentMixing
from gbfilter.numerics.roots import variances
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.stage import Stage

_MIN_SCALE = 1.1


class Scale(NamedTuple):
    """The inverse-gamma belief about `γ`, by which an outlier's covariance exceeds `R`."""

    a: Array
    b: Array


@dataclass(frozen=True)
class SwitchingOutliers(VariationalRule):
    """Treat each observation as either ordinary or an outlier, and learn the outliers' scale.

    An observation has the model's noise covariance `R`, or with prior probability ½ a learned `γR`.

    Args:
        persistence: How slowly `γ` drifts: its variance from one step to the next is
            `γ² / (persistence − 2)`. By default it is fixed.
        per_entry: Whether each entry of the observation has its own indicator and scale. By default
            that is so only under a localized `LETKF` or `IEWPF`.
        tolerance: A step's iteration stops when the effective variance changes by less than this
            share.
        max_iterations: The most iterations in one step.

    References:
        Nakabayashi, *Adaptive Nonlinear Kalman Filters for Non-stationary Observation Errors*,
        thesis, SOKENDAI, chapter 4.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, noise=gb.SwitchingOutliers())
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3, 90.0]).mean["level"].round()
        array([5., 5., 5., 5.])
    """

    persistence: float | None = None
    per_entry: bool | None = None

    _traced = ("persistence",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.persistence is not None:
            self._require_number("persistence", 2)

    def objection(self, structure: Structure, particles: bool) -> str | None:
        reason = correlation_objection(structure) if particles and self.per_entry else None
        return super().objection(structure, particles) or reason

    def by_entry(self, structure: Structure, local: bool) -> bool:
        return local if self.per_entry is None else self.per_entry

    def init(self, stage: Stage, local: bool) -> Scale:
        number = self._groups(stage, local).number
        return Scale(jnp.full(number, 1.0, float), jnp.full(number, 10.0, float))

    def infer(self, context: Context, innovation: Innovation, memory: Scale) -> Inference:
        groups, prior = self._groups(context.stage, context.local), self._drifted(memory)
        white, _ = narrowed(innovation).whitened(groups.size == 1)
        count = groups.total(white.observed)

        def weight(belief: tuple[Array, Scale]) -> Array:
            outlier, (a, b) = belief
            return 1 - outlier + outlier * a / b  # eq. 4.21

        def revise(belief: tuple[Array, Scale], errors: Array) -> tuple[Array, Scale]:
            (a, b), distance = belief[1], groups.total(variances(errors))
            log_scale = jnp.log(b) - digamma(a)
            log_odds = distance / 2 * (1 - a / b) - count / 2 * log_scale  # eq. 4.23
            outlier = jnp.where(count > 0, jax.nn.sigmoid(log_odds), 0.0)
            return outlier, _kept_wide(_updated(prior, outlier, count, distance))

        def effective(belief: tuple[Array, Scale]) -> Adjustment:
            return Adjustment(groups.spread_out(weight(belief)))

        mixing = _Switch(2 * prior.a, groups.size, prior.b / prior.a)
        score, (mode,) = predict(innovation, [groups._replace(mixing=mixing)], context.local)
        gross = mode * prior.b < prior.a / 2
        scale = Scale(prior.a, jnp.where(gross, prior.a / mode, prior.b))
        start = jnp.where(gross, 1.0, 0.5), scale
        marginal = context.local and groups.size == 1
        belief, diagnostics = self.settle(white, start, effective, revise, marginal)
        adjustment = Adjustment(weight(belief) if groups.number > 1 else weight(belief)[0])
        diagnostics |= self._diagnostics(belief[0], belief[1], groups)
        variance = noise_variances(context.stage.observation_noise())
        return Inference(adjustment, belief[1], score, diagnostics, variance)

    def sample(self, context: Context, error: Innovation, memory: Scale) -> Sampled:
        """Draw the indicator from its posterior. Given that, `γ` stays inverse-gamma."""
        drift_key, outlier_key = jax.random.split(context.key)
        groups, prior = self._groups(context.stage, False), memory
        if self.persistence is not None:
            scale = memory.b / jax.random.gamma(drift_key, memory.a)
            prior = Scale(jnp.full_like(scale, self.persistence), (self.persistence - 1) * scale)
        white, log_scale = error.whitened(groups.size == 1)
        count, distance = groups.total(white.observed), groups.total(white.residual**2)
        ratio = prior.b / prior.a
        regular = -distance / 2 - count / 2 * LOG_2PI
        student = StudentMixing(2 * prior.a)
        wide = student.log_density(distance / ratio, count) - count / 2 * jnp.log(ratio)
        probability = jnp.where(count > 0, jax.nn.sigmoid(wide - regular), 0.0)
        posterior = _updated(prior, jax.random.bernoulli(outlier_key, probability), count, distance)
        diagnostics = self._diagnostics(probability, posterior, groups)
        diagnostics["weight"] = jnp.mean(1 - probability + probability * posterior.a / posterior.b)
        log_prob = jnp.sum(jnp.logaddexp(regular, wide) - math.log(2)) - log_scale
        variance = noise_variances(context.stage.observation_noise())
        return Sampled(log_prob, posterior, diagnostics, variance)

    def _groups(self, stage: Stage, local: bool) -> Groups:
        structure = stage.layout.structure
        return partition(structure.observation_size, self.by_entry(structure, local))

    def _drifted(self, scale: Scale) -> Scale:
        """Eq. 4.33, with the ratio that keeps the mean. It needs a finite variance, so `a > 2`."""
        if self.persistence is None:
            return scale
        excess = jnp.where(scale.a > 2, scale.a - 2, 1.0)
        a = 2 + 1 / ((1 + 1 / (self.persistence - 2)) * (1 + 1 / excess) - 1)
        drifted = Scale(a, scale.b * (a - 1) / (excess + 1))
        return jax.tree.map(lambda new, old: jnp.where(scale.a > 2, new, old), drifted, scale)

    def _diagnostics(self, outlier: Array, scale: Scale, groups: Groups) -> dict[str, Array]:
        found = {"outlier_probability": outlier, "outlier_scale": scale.b / scale.a}
        return found if groups.number > 1 else {name: x[0] for name, x in found.items()}


def _updated(prior: Scale, outlier: Array, count: Array, distance: Array) -> Scale:
    """Eq. 4.26."""
    return Scale(prior.a + outlier * count / 2, prior.b + outlier * distance / 2)


def _kept_wide(scale: Scale) -> Scale:
    """Clean data counts as half outlying, and pulls `γ` towards the sensor's true variance.

    If that is below the model's, the two components would swap, and outliers pass as regular.
    """
    return Scale(scale.a, jnp.maximum(scale.b, _MIN_SCALE * scale.a))


@dataclass(frozen=True, eq=False)
class _Switch(StudentMixing):
    """`λ` is 1, or with probability ½ `ratio` times a Student-t's scale."""

    ratio: Array | float = 1.0

    def weight(self, distance: Array, count: Array) -> Array:
        wide = self.log_density(distance / self.ratio, count) - count / 2 * jnp.log(self.ratio)
        log_odds = wide + distance / 2 + count / 2 * LOG_2PI
        outlying = super().weight(distance / self.ratio, count) / self.ratio
        return jax.nn.sigmoid(-log_odds) + jax.nn.sigmoid(log_odds) * outlying

    def nodes(self, centre: Array, count: Array) -> tuple[Array, Array]:
        offset = jnp.log(self.ratio)
        log_scales, log_weights = super().nodes(jnp.maximum(centre - offset, 0), count)
        regular = ((0, 0), (0, 1))
        log_weights = jnp.pad(log_weights, regular) - math.log(2)
        return jnp.pad(log_scales + offset[:, None], regular), log_weights
