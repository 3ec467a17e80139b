"""A network that sets the observation's covariance from the innovation (Hao, 2023, ch. 5)."""

import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.noise.base import Context, Inference, NoiseRule
from gbfilter.numerics.innovation import Adjustment, Innovation, noise_variances
from gbfilter.numerics.mixing import StudentMixing
from gbfilter.program.analysis.structure import Structure

# The network corrects a Student-t weight with these degrees of freedom, by a log factor of at most
# `_MAX_CORRECTION`. So an outlier beyond all that it was trained on is still discounted.
_BASELINE_DF, _MAX_CORRECTION = 3.0, 8.0


class Weights(NamedTuple):
    """All that is trained. Everything is in units of the model's own noise."""

    layers: list[tuple[Array, Array]]
    scale_root: Array
    log_df: Array
    """With `log_scale`, the Student-t that scores each entry of the innovation."""
    log_scale: Array


@dataclass(frozen=True)
class RKFNet(NoiseRule):
    """A neural network that learns heavy-tailed noise of unknown form, with `Filter.train`.

    It needs many series of observations, and no true states.

    Args:
        hidden: The widths of the hidden layers.
        num_steps: The number of steps of the Adam optimiser.
        batch_size: The number of series in each step.
        learning_rate: Adam's learning rate at the start. It is halved after each fifth of the
            steps.
        weights: The trained weights, which `Filter.train` fills in.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapter 5.

    Examples:
        >>> import jax, numpy as np, gbfilter as gb
        >>> ys = np.random.default_rng(0).standard_t(2, size=(8, 20))
        >>> untrained = gb.RKFNet(hidden=(4,), num_steps=5, batch_size=4)
        >>> net = gb.Filter(gb.models.local_level, noise=untrained).train(jax.random.key(0), ys)
        >>> gb.Filter(gb.models.local_level, noise=net).run(jax.random.key(0), ys[0]).time.size
        20
    """

    hidden: tuple[int, ...] = (32, 64, 32)
    num_steps: int = 600
    batch_size: int = 64
    learning_rate: float = 3e-3
    weights: Weights | None = field(default=None, repr=False, compare=False)

    pools_series = True
    _traced = ("weights",)

    def __post_init__(self) -> None:
        object.__setattr__(self, "hidden", tuple(self.hidden))
        if not all(isinstance(width, int) and width > 0 for width in self.hidden):
            self._reject("hidden", "a sequence of positive integers")
        self._require_count("num_steps", 1)
        self._require_count("batch_size", 1)
        self._require_number("learning_rate")

    def initial_weights(self, key: Array, size: int) -> Weights:
        """Random hidden layers and a silent output, for observations with `size` entries."""
        widths = [size * (size + 3) // 2, *self.hidden, 1]
        layers = []
        for i, (inputs, outputs) in enumerate(itertools.pairwise(widths)):
            matrix = jax.random.normal(jax.random.fold_in(key, i), (inputs, outputs))
            layers.append((matrix / math.sqrt(inputs), jnp.zeros(outputs)))
        layers[-1] = jax.tree.map(jnp.zeros_like, layers[-1])
        return Weights(layers, jnp.eye(size), jnp.zeros(()), jnp.zeros(()))

    def objection(self, structure: Structure, particles: bool) -> str | None:
        if particles:
            return "it is an update, and no model that particles could sample"
        if self.weights is None:
            return "it is untrained. Use what `Filter.train` returns"
        trained, size = len(self.weights.scale_root), structure.observation_size
        if trained != size:
            return f"it was trained on {trained} entries a step, and the model observes {size}"
        return super().objection(structure, particles)

    def infer(self, context: Context, innovation: Innovation, memory: Any) -> Inference:
        assert self.weights is not None
        layers, scale_root, log_df, log_scale = self.weights
        white, log_unit = innovation.whitened()
        forecast = (white.spread @ white.spread.T)[np.tril_indices(len(scale_root))]
        features = jnp.concatenate([white.residual, forecast])
        signal = jnp.where(features < 0, -1, 1) * jnp.log1p(jnp.abs(features))
        for matrix, bias in layers[:-1]:
            signal = jax.nn.leaky_relu(signal @ matrix + bias, 0.1)
        output = (signal @ layers[-1][0] + layers[-1][1])[0]
        correction = _MAX_CORRECTION * jnp.tanh(output / _MAX_CORRECTION)
        distance, count = white.analyse().distance, jnp.sum(white.observed)
        baseline = StudentMixing(jnp.asarray(_BASELINE_DF)).weight(distance, count)
        weight = baseline * jnp.exp(-correction)
        adjustment = innovation.unwhitened(Adjustment(weight, noise=scale_root))

        student = StudentMixing(jnp.exp(log_df))
        squares = (white.residual * jnp.exp(-log_scale)) ** 2
        densities = student.log_density(squares, 1 * white.observed)
        score = jnp.sum(densities - white.observed * log_scale) - log_unit
        variance = noise_variances(context.stage.observation_noise())
        large = variance * student.large() * jnp.exp(2 * log_scale)
        return Inference(adjustment, memory, score, {}, variance, large)
