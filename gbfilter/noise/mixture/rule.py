"""A Gaussian mixture for the errors, learned online (Pfeifer and Protzel, 2019)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gbfilter.noise.base import Context, Inference, NoiseRule, Sampled
from gbfilter.noise.mixture import components
from gbfilter.noise.mixture.components import START_LOG_WEIGHTS, Counts, Mixture
from gbfilter.noise.mixture.hindsight import MixtureHindsight
from gbfilter.noise.mixture.propagation import propagate
from gbfilter.noise.variational import narrowed
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_root, noise_variances
from gbfilter.numerics.roots import compress, variances
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.stage import Stage

# Early counts were made under a poor mixture, so the window that they fade over grows with time.
# It is counted in independent steps.
_WINDOW, _SHARE = 10.0, 0.25


class Learned(NamedTuple):
    """What the rule has seen so far."""

    counts: Counts
    log_weights: Float[Array, " starts"]
    """How well the mixture from each start has predicted the observations."""
    last_errors: Float[Array, " p"]
    last_observed: Bool[Array, " p"]
    pair_sums: Float[Array, " 3"]
    steps: Float[Array, ""]


@dataclass(frozen=True)
class LearnedMixture(NoiseRule):
    """Learn the distribution of each entry's error, which may lean to one side and may last.

    The error, in units of the spread that the model states, is a mixture of Gaussians. The
    narrowest has mean 0, and the others' means are free. Errors that last from one step to the
    next are discounted for it. `smooth` estimates all this again from the whole series, and
    `Result.plot_noise` draws it.

    Args:
        num_components: The number of Gaussians.
        memory: About how many steps the estimate averages over. By default that is the last quarter
            of those so far, and more if the errors last.

    Examples:
        >>> import jax, numpy as np, gbfilter as gb
        >>> rng = np.random.default_rng(0)
        >>> y = rng.normal(size=300) + (rng.random(300) < 0.4) * rng.normal(8, 2, 300)
        >>> flt = gb.Filter(gb.models.local_level, noise=gb.LearnedMixture())
        >>> result = flt.smooth(jax.random.key(0), y, drift=0.01)
        >>> bool(y.mean() > 2 and abs(result.mean["level"][-1]) < 0.3)
        True
    """

    num_components: int = 2
    memory: float | None = None

    _traced = ("memory",)

    def __post_init__(self) -> None:
        self._require_count("num_components", 2)
        if self.memory is not None:
            self._require_number("memory", 1)

    def by_entry(self, structure: Structure, local: bool) -> bool:
        return local

    def init(self, stage: Stage, local: bool) -> Learned:
        size = stage.layout.structure.observation_size
        counts = components.first_counts(size, self.num_components)
        log_weights = jax.nn.log_softmax(jnp.asarray(START_LOG_WEIGHTS, float))
        return Learned(
            counts, log_weights, jnp.zeros(size), jnp.zeros(size, bool), jnp.zeros(3), jnp.zeros(())
        )

    def infer(self, context: Context, innovation: Innovation, memory: Learned) -> Inference:
        white, log_scale = narrowed(innovation).whitened()
        marginal = context.local or len(white.residual) == 1 or not white.spread.size
        mixtures = Mixture.fitted(memory.counts)
        if not white.spread.size:  # a particle's state cannot be corrected, only weighed
            mixtures = mixtures.anchored()
        each, scores = jax.vmap(lambda mixture: propagate(white, mixture, marginal))(mixtures)
        score = jax.nn.logsumexp(memory.log_weights + scores)
        log_weights = memory.log_weights + scores - score
        probabilities = jnp.exp(log_weights)
        steps = memory.steps + jnp.any(white.observed)
        correlation = components.persistence(memory.pair_sums)
        window = (_WINDOW + steps * _SHARE) * (1 + correlation) / (1 - correlation)
        window = window if self.memory is None else jnp.minimum(window, self.memory)
        kept = 1 - jnp.any(white.observed) / window

        trust = jnp.sum(each.counts[:, :, 0] * mixtures.trust(correlation), axis=-1)
        weights = each.precision * jnp.where(white.observed, trust, 1.0)
        offsets = mixtures.offset[:, 0]
        weight = probabilities @ weights
        mean, offset = (probabilities @ (weights * x) / weight for x in (each.mean, offsets))
        adjustment = innovation.unwhitened_entries(Adjustment(weight, offset - mean))
        shift = -_correction(white, weight, offset, marginal)
        counts = components.translated(kept * memory.counts + each.counts, shift)

        mixture = jax.tree.map(lambda x: x[jnp.argmax(log_weights)], mixtures)
        errors = probabilities @ jnp.sum(each.counts[:, :, 1], axis=-1)
        standard = components.standardised(errors, mixture)
        both_observed = memory.last_observed & white.observed
        pairs = components.pair_sums(memory.last_errors, standard, both_observed)
        learned = Learned(
            counts,
            jax.nn.log_softmax(kept * log_weights + (1 - kept) * START_LOG_WEIGHTS),
            standard,
            white.observed,
            kept * memory.pair_sums + pairs,
            steps,
        )
        diagnostics = mixture.diagnostics() | {
            "error": white.observed * (errors - offset),
            "persistence": correlation,
        }
        expected = jnp.exp(memory.log_weights) @ mixtures.mean_square()
        variance = noise_variances(context.stage.observation_noise()) * expected
        return Inference(adjustment, learned, score - log_scale, diagnostics, variance)

    def sample(self, context: Context, error: Innovation, memory: Learned) -> Sampled:
        """A particle knows its own errors, and takes them to be independent."""
        found = self.infer(context, error, memory)
        return Sampled(found.log_predictive, found.memory, found.diagnostics, found.variance)

    def in_hindsight(self, steps: int, stage: Stage) -> MixtureHindsight:
        size = stage.layout.structure.observation_size
        return MixtureHindsight.first(steps, size, self.num_components)

    def draw_error(self, key: Array, stage: Stage, diagnostics: Mapping[str, Array]) -> Array:
        choice_key, noise_key = jax.random.split(key)
        chosen = jax.random.categorical(choice_key, jnp.log(diagnostics["mixture_weights"]))
        means, stds = (
            jnp.take_along_axis(diagnostics[name], chosen[:, None], axis=1)[:, 0]
            for name in ("mixture_means", "mixture_stds")
        )
        white = means + stds * jax.random.normal(noise_key, means.shape)
        noise = stage.observation_noise()
        if noise.ndim == 1:
            return noise * white
        return compress(noise_root(noise), len(white)).loadings @ white


def _correction(white: Innovation, weight: Array, offset: Array, marginal: bool) -> Array:
    """How far taking off the `offset` moves the forecasts, on average. All errors fall by that."""
    probe = white._replace(residual=white.observed * offset).adjusted(Adjustment(weight))
    if marginal:
        moved = offset * variances(probe.spread) / (1 + variances(probe.spread))
    else:
        moved = probe.analyse(white.spread).shift
    return jnp.sum(moved) / jnp.maximum(jnp.sum(white.observed), 1)
