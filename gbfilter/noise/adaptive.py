"""An inverse-Wishart belief about a drifting observation covariance (Nakabayashi, ch. 3)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from gbfilter.noise.base import Context, Inference, Sampled, gaussian_error
from gbfilter.noise.groups import Groups, partition, predict
from gbfilter.noise.variational import VariationalRule, narrowed
from gbfilter.noise.wishart import Wishart
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_root, noise_variances
from gbfilter.numerics.mixing import StudentMixing
from gbfilter.numerics.roots import compress, covariance_root
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.stage import Stage

# Under a robust divergence, R learns fully from all but this share of clean observations.
_DISCOUNTED = 1e-3


@dataclass(frozen=True)
class AdaptiveCovariance(VariationalRule):
    """Learn the covariance of the observation noise as it drifts.

    It keeps an inverse-Wishart belief with `η` degrees of freedom, which starts from the model's
    own covariance. If the model's noise changes over time, it learns a factor on that.

    Args:
        memory: The value at which the belief's `η` settles. For `m` entries it must exceed
            `2m + 4`, and the covariance is averaged over about `memory − 2m` steps. By default that
            is 100; `inf` never forgets.
        taper: Damps the learned correlations: a `GaspariCohn`, or a correlation matrix.
            `"diagonal"` learns each entry's variance on its own, with `m = 1`.
        initial_memory: `η` at the start: how firmly the model's own covariance is believed. By
            default `3m + 10`, or `memory` if that is less.
        tolerance: A step's iteration stops when the effective variance changes by less than this
            share.
        max_iterations: The most iterations in one step.

    References:
        Nakabayashi, *Adaptive Nonlinear Kalman Filters for Non-stationary Observation Errors*,
        thesis, SOKENDAI, chapter 3.

    Examples:
        >>> import jax, gbfilter as gb
        >>> key, model = jax.random.key(0), gb.models.local_level
        >>> y = gb.models.simulate(model, key, 500, noise=3.0)["y"]  # the model believes in 1.0
        >>> result = gb.Filter(model, noise=gb.AdaptiveCovariance()).run(key, y)
        >>> (result.diagnostics["observation_cov"][-1] ** 0.5).round()
        array([[3.]])
    """

    memory: float | None = None
    taper: Any = None
    initial_memory: float | None = None

    takes_divergence = True
    pools_series = True
    _traced = ("memory", "initial_memory")

    def __post_init__(self) -> None:
        super().__post_init__()
        infinite = isinstance(self.memory, float) and self.memory == math.inf
        for name in self._traced:
            value = getattr(self, name)
            if value is not None and not (name == "memory" and infinite):
                self._require_number(name, 6)
        if isinstance(self.taper, str):
            self._require_choice("taper", ("diagonal",))
        elif not isinstance(self.taper, GaspariCohn | None):
            matrix = np.asarray(self.taper, float)
            symmetric = matrix.ndim == 2 and np.array_equal(matrix, matrix.T)
            unit_diagonal = symmetric and np.allclose(np.diag(matrix), 1)
            if not (unit_diagonal and np.linalg.eigvalsh(matrix)[0] > -1e-6):
                self._reject("taper", '"diagonal", a gb.GaspariCohn or a correlation matrix')
            object.__setattr__(self, "taper", tuple(map(tuple, matrix.tolist())))

    def least_memory(self, structure: Structure) -> int:
        """`2m + 4`. Below it, eq. 3.25 lands on its other root."""
        return 2 * self._groups(structure).size + 4

    def objection(self, structure: Structure, particles: bool) -> str | None:
        if reason := super().objection(structure, particles):
            return reason
        least, size = self.least_memory(structure), structure.observation_size
        for name in self._traced:
            if isinstance(value := getattr(self, name), float) and value <= least:
                return (
                    f"`{name}` must exceed 2m + 4 = {least} for m = {size} entries. "
                    'Raise it, or use taper="diagonal"'
                )
        if self.taper in (None, "diagonal"):
            return None
        if particles:
            return (
                "a taper is no part of the hierarchical model that particles sample. Leave it out"
            )
        if len(taper := self._correlation(size)) != size:
            return f"the taper is for {len(taper)} entries, and the model observes {size}"
        return None

    def by_entry(self, structure: Structure, local: bool) -> bool:
        return bool(self.taper == "diagonal")

    def init(self, stage: Stage, local: bool) -> Wishart:
        groups, noise = self._groups(stage.layout.structure), stage.observation_noise()
        if (unit := _changing_unit(stage)) is not None:
            known = noise_variances(noise) > 0
            noise = (
                jnp.ones_like(unit)
                if noise.ndim == 1 or groups.size == 1
                else jnp.hstack([(noise.T / unit).T, jnp.diag(~known)])
            )
        if groups.size == 1:
            root = jnp.sqrt(noise_variances(noise))[:, None, None]
        else:
            root = compress(noise_root(noise), groups.size).loadings[None]
        default = jnp.minimum(3 * groups.size + 10, self._memory(groups.size))
        eta = default if self.initial_memory is None else self.initial_memory
        return Wishart(jnp.full(groups.number, eta, float), root)

    def infer(self, context: Context, innovation: Innovation, memory: Wishart) -> Inference:
        if (unit := _changing_unit(context.stage)) is None:
            return self._infer(context, innovation, memory)
        scaled, log_unit = _in_units(innovation, unit)
        adjustment, memory, score, found, variance, _ = self._infer(context, scaled, memory)
        assert adjustment.noise is not None
        adjustment = adjustment._replace(noise=(adjustment.noise.T * unit).T)
        found = _in_data_units(found, unit)
        return Inference(adjustment, memory, score - log_unit, found, variance * unit**2)

    def sample(self, context: Context, error: Innovation, memory: Wishart) -> Sampled:
        if (unit := _changing_unit(context.stage)) is None:
            return self._sample(context, error, memory)
        scaled, log_unit = _in_units(error, unit)
        score, memory, found, variance = self._sample(context, scaled, memory)
        return Sampled(score - log_unit, memory, _in_data_units(found, unit), variance * unit**2)

    def _infer(self, context: Context, innovation: Innovation, memory: Wishart) -> Inference:
        groups, m = self._groups(context.stage.layout.structure), memory.size
        # Eq. 3.13, with ξ from eq. 3.25.
        inflation = (1 + self._drift(m)) * (1 + 2 / (memory.eta - 2 * m - 4))
        prior = Wishart(2 / (inflation - 1) + 2 * m + 4, memory.root)
        innovation = narrowed(innovation).adjusted(_with_noise(prior.over(2 * m + 2)))
        count = groups.total(innovation.observed)
        trust = _trust(innovation, groups) if context.robust else jnp.ones(groups.number)
        completion, unseen = prior.completion(groups.of(innovation.observed))

        def effective(belief: Wishart) -> Adjustment:
            return Adjustment(trust if m == 1 else trust[0], noise=belief.over(m + 1))  # eq. 3.23

        def revise(_: Wishart, errors: Array) -> Wishart:
            errors = jnp.concatenate([completion @ groups.of(errors), unseen], axis=-1)
            if self.taper not in (None, "diagonal"):
                errors = covariance_root(self._correlation(m) * (errors @ errors.mT))
            return prior.updated(trust * (count > 0), errors)

        marginal = context.local and m == 1
        posterior, diagnostics = self.settle(innovation, prior, effective, revise, marginal)
        diagnostics["observation_cov"] = self._reported(posterior)
        student = innovation.adjusted(_with_noise(prior.over(2 * m)))  # eq. 3.29
        mixing = StudentMixing(prior.eta - 2 * m)
        score, _ = predict(student, [groups._replace(mixing=mixing)], context.local)
        adjustment = _with_noise(posterior.over(m + 1))
        return Inference(adjustment, posterior, score, diagnostics, prior.variances())

    def _sample(self, context: Context, error: Innovation, memory: Wishart) -> Sampled:
        """Draw the last step's covariance. Given that, this step's stays inverse-Wishart."""
        groups, m = self._groups(context.stage.layout.structure), memory.size
        wishart_key, scale_key, noise_key = jax.random.split(context.key, 3)
        drift = self._drift(m)
        drawn = Wishart(jnp.full_like(memory.eta, 2 / drift + 2 * m + 4), memory.draw(wishart_key))
        prior = jax.tree.map(lambda new, old: jnp.where(drift > 0, new, old), drawn, memory)

        df, scale = prior.eta - 2 * m, prior.over(2 * m)
        white, log_scale = error.adjusted(_with_noise(scale)).whitened()
        count, distance = groups.total(white.observed), groups.total(white.residual**2)
        log_prob = jnp.sum(StudentMixing(df).log_density(distance, count)) - log_scale
        # Draw the missing entries from their conditional Student-t.
        completion, _ = prior.completion(groups.of(error.observed))
        size = jnp.sqrt((df + distance) / jax.random.chisquare(scale_key, df + count))
        fresh = size[:, None] * groups.of(gaussian_error(noise_key, scale))
        whole = fresh[..., None] + completion @ (groups.of(error.residual) - fresh)[..., None]
        posterior = prior.updated(1.0 * (count > 0), whole)
        diagnostics = {"observation_cov": self._reported(posterior)}
        return Sampled(log_prob, posterior, diagnostics, prior.variances())

    def draw_error(self, key: Array, stage: Stage, diagnostics: Mapping[str, Array]) -> Array:
        learned = diagnostics["observation_cov"]
        noise = jnp.sqrt(learned) if learned.ndim == 1 else covariance_root(learned)
        return gaussian_error(key, noise)

    def _groups(self, structure: Structure) -> Groups:
        return partition(structure.observation_size, self.by_entry(structure, False))

    def _memory(self, m: int) -> float:
        return 2 * m + 100 if self.memory is None else self.memory

    def _drift(self, m: int) -> Array:
        """`2 / (ξ − 2m − 4)`; eq. 3.25 gives that denominator as `x² + x − 2`, `x = η − 2m − 4`."""
        x = jnp.asarray(self._memory(m) - 2 * m - 4, float)
        return 2 / jnp.maximum((x + 2) * (x - 1), jnp.finfo(x.dtype).eps)

    def _correlation(self, size: int) -> np.ndarray:
        if not isinstance(self.taper, GaspariCohn):
            return np.array(self.taper)
        given = self.taper.observation_positions, self.taper.state_positions
        positions = next((x for x in given if x is not None), np.arange(size)[:, None])
        return self.taper.correlation(np.asarray(positions))

    def _reported(self, belief: Wishart) -> Array:
        return belief.variances() if self.taper == "diagonal" else belief.root[0] @ belief.root[0].T


def _with_noise(noise: Array) -> Adjustment:
    return Adjustment(jnp.ones(()), noise=noise)


def _changing_unit(stage: Stage) -> Array | None:
    """Each entry's stated sd, if that changes over time. The belief is then in those units."""
    structure = stage.layout.structure
    if not any(structure.varies(site.params[1:]) for site in structure.observations):
        return None
    variance = noise_variances(stage.observation_noise())
    return jnp.sqrt(jnp.where(variance > 0, variance, 1.0))


def _in_units(innovation: Innovation, unit: Array) -> tuple[Innovation, Array]:
    """The innovation in these units, and the log of their product over what is observed."""
    residual, spread, noise, observed, magnitude = innovation
    scaled = Innovation(
        residual / unit, spread / unit[:, None], (noise.T / unit).T, observed, magnitude / unit
    )
    return scaled, jnp.sum(observed * jnp.log(unit))


def _in_data_units(found: dict[str, Array], unit: Array) -> dict[str, Array]:
    learned = found["observation_cov"]
    square = unit**2 if learned.ndim == 1 else jnp.outer(unit, unit)
    factor = jnp.sqrt(learned if learned.ndim == 1 else jnp.diag(learned))
    return found | {"observation_cov": learned * square, "noise_factor": factor}


def _trust(innovation: Innovation, groups: Groups) -> Array:
    """How far to learn from each group. It falls fast enough that a gross outlier adds nothing.

    A divergence's own weight will not do: it discounts clean data too, which would shrink `R`.
    """
    if groups.size == 1:
        variance = jnp.where(innovation.observed, innovation.variances(), 1)
        distance = innovation.residual**2 / variance
    else:
        distance = innovation.analyse().distance[None]
    edges = jnp.asarray(chdtri(np.maximum(np.arange(groups.size + 1), 1), _DISCOUNTED))
    return jnp.maximum(distance / edges[groups.total(innovation.observed)], 1) ** -3
