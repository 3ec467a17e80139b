"""Heavy-tailed errors as Gaussians with a random scale (Hao, 2023, ch. 4)."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag

from gbfilter.noise.base import Context, Inference, Sampled, correlation_objection, gaussian_error
from gbfilter.noise.groups import Groups, partition, predict
from gbfilter.noise.stable_estimators import ESTIMATORS, estimate
from gbfilter.noise.variational import VariationalRule, narrowed
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_variances
from gbfilter.numerics.mixing import LOG_2PI, GammaMixing, Mixing, SlashMixing, StudentMixing
from gbfilter.numerics.roots import variances
from gbfilter.numerics.stable import StableMixing
from gbfilter.program.analysis.findings import Departure, findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.densities.laws import MixtureLaw
from gbfilter.program.stage import Stage

_FAMILIES: dict[str, type[Mixing]] = {
    "student_t": StudentMixing,
    "slash": SlashMixing,
    "variance_gamma": GammaMixing,
    "stable": StableMixing,
}


@dataclass(frozen=True)
class ScaleMixture(VariationalRule):
    """Give the observation errors heavy tails, such as a Student-t's.

    The error is `N(0, λR)`, with a new random `λ` at each step. If the model's observations are
    heavy-tailed already, their own distributions are used.

    Args:
        family: For Gaussian observations: `"student_t"`, the default, `"slash"`, `"variance_gamma"`
            or `"stable"`. The model's covariance becomes the scale matrix `R`.
        tolerance: A step's iteration stops when the effective variance changes by less than this
            share.
        max_iterations: The most iterations in one step.
        df: The degrees of freedom of the first three; by default 4.
        alpha: The stable index, above 0 and at most 2; by default 1.5.
        per_entry: Whether each entry of a Gaussian observation has its own `λ`. By default only a
            localized `LETKF` gives it one.
        scale_df: Makes `R` uncertain too: at each step `R⁻¹` is Wishart, with these degrees of
            freedom and the model's value for its mean.
        estimator: For the stable `E[1/λ]`: `"quadrature"`, which is accurate throughout, or Hao's
            `"importance"`, `"laguerre"`, `"series_importance"` or `"series_laguerre"`.
        num_points: Their number of draws or roots; by default 1,000 or 30.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapter 4.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, noise=gb.ScaleMixture("student_t", df=4))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3, 90.0]).mean["level"].round()
        array([5., 5., 5., 5.])
    """

    family: str | None = None
    _: KW_ONLY
    df: float | None = None
    alpha: float | None = None
    per_entry: bool | None = None
    scale_df: float | None = None
    estimator: str = "quadrature"
    num_points: int | None = None

    _traced = ("df", "alpha", "scale_df")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("estimator", ESTIMATORS)
        if self.family is not None:
            self._require_choice("family", _FAMILIES)
        if self.num_points is not None:
            self._require_count("num_points", 1)
        unused = "df" if self.family == "stable" else "alpha"
        if getattr(self, unused) is not None:
            self._reject(unused, 'left out: family="stable" takes `alpha`, and the others `df`')
        for name in self._traced:
            if getattr(self, name) is not None:
                self._require_number(name)
        if self.alpha is not None:
            self._require_number("alpha", 0, 2, closed=True)

    def objection(self, structure: Structure, particles: bool) -> str | None:
        for finding in findings(structure):
            if finding.departure is Departure.HEAVY_TAILS:
                if any(x is not None for x in (self.family, self.df, self.per_entry)):
                    return f"{finding.text} already. Leave out `family`, `df` and `per_entry`"
            elif finding.unlike_gaussian_observation:
                return f"it needs observations with a known spread and tails, and {finding.text}"
        size = 1 if self.by_entry(structure, False) else structure.observation_size
        if isinstance(self.scale_df, float) and self.scale_df <= size - 1:
            return f"`scale_df` must exceed {size - 1}, one less than the number of entries"
        return correlation_objection(structure) if particles and self.per_entry else None

    def by_entry(self, structure: Structure, local: bool) -> bool:
        if any(site.heavy_tailed for site in structure.observations):
            return not any(site.distribution.event_dim for site in structure.observations)
        return local if self.per_entry is None else self.per_entry

    def infer(self, context: Context, innovation: Innovation, memory: Any) -> Inference:
        parts = self._parts(context.stage, context.local)
        by_entry = all(part.size == 1 for part in parts)
        white, _ = narrowed(innovation).whitened(by_entry)
        for part in parts:
            if part.mixing is not None:
                part.mixing.prepare()
        counts = [part.total(white.observed) for part in parts]

        def effective(belief: list[tuple[Array, Any]]) -> Adjustment:
            weights, roots = zip(*belief, strict=True)
            weight = jnp.concatenate(list(map(Groups.spread_out, parts, weights)))
            if self.scale_df is None:
                return Adjustment(weight, noise=white.noise)
            if by_entry:
                return Adjustment(weight, noise=jnp.concatenate([x.ravel() for x in roots]))
            return Adjustment(weight, noise=block_diag(*(root for x in roots for root in x)))

        def revise(belief: list[tuple[Array, Any]], errors: Array) -> list[tuple[Array, Any]]:
            return [
                self._revise(context.key, part, count, root, part.of(errors))
                for part, count, (_, root) in zip(parts, counts, belief, strict=True)
            ]

        score, modes = predict(innovation, list(map(self._marginal, parts)), context.local)
        start = [
            (jnp.minimum(w, 1), self._unit_roots(p)) for p, w in zip(parts, modes, strict=True)
        ]
        marginal = context.local and by_entry
        belief, diagnostics = self.settle(white, start, effective, revise, marginal)
        adjustment = innovation.unwhitened(effective(belief), by_entry)
        if sum(part.number for part in parts) == 1:
            adjustment = adjustment._replace(weight=adjustment.weight[0])
        scale = noise_variances(context.stage.observation_noise())
        mean, large = (scale * _each_entry(parts, fn) for fn in (Mixing.finite_mean, Mixing.large))
        return Inference(adjustment, memory, score, diagnostics, mean, large)

    def sample(self, context: Context, error: Innovation, memory: Any) -> Sampled:
        """`λ` is integrated out, and the scale that a Wishart `R⁻¹` adds is drawn."""
        parts = self._parts(context.stage, False)
        white, log_scale = error.whitened(all(part.size == 1 for part in parts))
        log_prob, weights = -log_scale, []
        for index, part in enumerate(parts):
            count, distance = part.total(white.observed), part.total(white.residual**2)
            extra = self._extra_scale(jax.random.fold_in(context.key, index), part)
            distance, density = distance / extra, -count / 2 * jnp.log(extra)
            if part.mixing is None:
                density, weight = density - (distance + count * LOG_2PI) / 2, jnp.ones(())
            else:
                density += part.mixing.log_density(distance, count)
                weight = part.mixing.weight(distance, count)
            log_prob += jnp.sum(density)
            weights.append(part.spread_out(weight))
        observed = jnp.maximum(jnp.sum(white.observed), 1)
        weight = jnp.sum(jnp.concatenate(weights) * white.observed) / observed
        scale = noise_variances(context.stage.observation_noise())
        variance = scale * _each_entry(parts, Mixing.finite_mean)
        return Sampled(log_prob, memory, {"weight": weight}, variance)

    def draw_error(self, key: Array, stage: Stage, diagnostics: Mapping[str, Array]) -> Array:
        parts, scales = self._parts(stage, "entry_weight" in diagnostics), []
        noise_key, *keys = jax.random.split(key, 1 + 2 * len(parts))
        for part, own_key, extra_key in zip(parts, keys[::2], keys[1::2], strict=True):
            own = 1.0 if part.mixing is None else part.mixing.sample(own_key, (part.number,))
            scales.append(part.spread_out(own * self._extra_scale(extra_key, part)))
        error = gaussian_error(noise_key, stage.observation_noise())
        return jnp.sqrt(jnp.concatenate(scales)) * error

    def _parts(self, stage: Stage, local: bool) -> list[Groups]:
        structure = stage.layout.structure
        if not any(site.heavy_tailed for site in structure.observations):
            whole = partition(structure.observation_size, self.by_entry(structure, local))
            given, default = (self.alpha, 1.5) if self.family == "stable" else (self.df, 4.0)
            shape = jnp.asarray(default if given is None else given, float)
            return [whole._replace(mixing=_FAMILIES[self.family or "student_t"](shape, whole.size))]
        parts, start = [], 0
        for site, law in stage.observation_laws(jnp.zeros(stage.state_size)):
            entries = math.prod(site.distribution.shape)
            size = site.distribution.shape[-1] if site.distribution.event_dim else 1
            mixing = law.mixing if isinstance(law, MixtureLaw) else None
            parts.append(Groups(start, entries // size, size, mixing))
            start += entries
        return parts

    def _marginal(self, part: Groups) -> Groups:
        """The groups with a Wishart `R⁻¹` integrated out, which leaves one more Student-t scale."""
        if self.scale_df is None:
            return part
        df = jnp.asarray(self.scale_df - part.size + 1)
        return part._replace(mixing=_Compound(df, part.size, part.mixing, self.scale_df / df))

    def _unit_roots(self, part: Groups) -> Array | None:
        return None if self.scale_df is None else jnp.tile(jnp.eye(part.size), (part.number, 1, 1))

    def _revise(
        self, key: Array, part: Groups, count: Array, root: Any, errors: Array
    ) -> tuple[Array, Any]:
        """Propositions 4.2 and 4.3. `root` is that of the effective `R`, whitened."""
        relative = errors if root is None else jnp.linalg.solve(root, errors)
        distance = jnp.sum(variances(relative), axis=-1)
        if part.mixing is None:
            weight = jnp.ones(part.number)
        elif isinstance(part.mixing, StableMixing) and self.estimator != "quadrature":
            weight = estimate(self.estimator, part.mixing, key, self.num_points, distance, count)
        else:
            weight = part.mixing.weight(distance, count)
        weight = jnp.where(count > 0, weight, 1.0)
        if self.scale_df is None:
            return weight, None
        scatter = self.scale_df * jnp.eye(part.size) + weight[:, None, None] * errors @ errors.mT
        df = self.scale_df - (part.size - count) + 1  # a missing entry takes its share with it
        return weight, jnp.linalg.cholesky(scatter / df[:, None, None])

    def _extra_scale(self, key: Array, part: Groups) -> Array:
        if self.scale_df is None:
            return jnp.ones(part.number)
        df = self.scale_df - part.size + 1
        return self.scale_df / jax.random.chisquare(key, df, (part.number,))


def _each_entry(parts: list[Groups], statistic: Any) -> Array:
    values = [jnp.ones(()) if part.mixing is None else statistic(part.mixing) for part in parts]
    return jnp.concatenate([part.spread_out(x) for part, x in zip(parts, values, strict=True)])


@dataclass(frozen=True, eq=False)
class _Compound(StudentMixing):
    """For the predictive density: `ratio` times a Student-t's scale, times that of `other`."""

    other: Mixing | None = None
    ratio: Array | float = 1.0

    def weight(self, distance: Array, count: Array) -> Array:
        mixing = self.other or StudentMixing(self.shape)
        return mixing.weight(distance / self.ratio, count) / self.ratio

    def nodes(self, centre: Array, count: Array) -> tuple[Array, Array]:
        offset = jnp.log(self.ratio)
        if self.other is None:
            log_scales, log_weights = super().nodes(centre - offset, count)
            return log_scales + offset, log_weights
        own, own_weights = (x[..., ::4, None] for x in super().nodes(0 * centre, count))
        log_scales, log_weights = (
            x[..., None, :] for x in self.other.nodes(centre - offset, count)
        )
        pairs = (own + offset + log_scales, own_weights + math.log(4) + log_weights)
        return pairs[0].reshape(len(centre), -1), pairs[1].reshape(len(centre), -1)
