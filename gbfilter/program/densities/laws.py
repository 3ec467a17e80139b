"""The distribution at a site, given the values of everything before it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag

from gbfilter.numerics.circle import von_mises_variance
from gbfilter.numerics.innovation import Innovation, Noise, noise_variances
from gbfilter.numerics.mixing import Mixing
from gbfilter.program.densities import counts


class Law(ABC):
    """A site's distribution at given values of everything before it."""

    def draw(self, noise: Array, key: Array) -> Array:
        """A value. A Gaussian law makes it from white `noise`, and any other from `key`."""
        return self.sample(key)

    @abstractmethod
    def sample(self, key: Array) -> Array:
        """A value from a key alone."""

    def log_prob(self, data: Array, observed: Array) -> Array:
        """The joint log density of the observed entries."""
        return jnp.sum(self.pointwise_log_prob(data, observed))

    @abstractmethod
    def pointwise_log_prob(self, data: Array, observed: Array) -> Array:
        """The terms of `log_prob`: one for each independent entry or vector."""

    @abstractmethod
    def moments(self, key: Array) -> tuple[Array, Array]:
        """Each entry's mean and variance; with no closed form, one draw and zero."""

    def as_numpyro(self) -> Any:
        """The law of a latent site as a NumPyro distribution, with all its shape in the event."""
        raise NotImplementedError

    def impute(self, data: Array, noise: Array, key: Array) -> Array:
        """`data` with its NaN entries drawn given the others."""
        return jnp.where(jnp.isnan(data), self.draw(noise, key), data)


@dataclass(frozen=True)
class GaussianLaw(Law):
    """`loc + root · ε + scale * ε′`, with one root for each vector along the last axis."""

    loc: Array
    scale: Array | None = None
    root: Array | None = None

    @cached_property
    def noise(self) -> Noise:
        """The noise of the flattened site."""
        if self.root is None:
            assert self.scale is not None
            return self.scale.ravel()
        root = block_diag(*self.root.reshape(-1, *self.root.shape[-2:]))
        return root if self.scale is None else jnp.hstack([root, jnp.diag(self.scale.ravel())])

    def draw(self, noise: Array, key: Array) -> Array:
        value = self.loc
        if self.root is not None:
            shape = (*self.root.shape[:-2], self.root.shape[-1])
            shared, noise = jnp.split(noise, [math.prod(shape)])
            value += jnp.einsum("...ij,...j->...i", self.root, shared.reshape(shape))
        return value if self.scale is None else value + self.scale * noise.reshape(value.shape)

    def sample(self, key: Array) -> Array:
        size = 0 if self.scale is None else self.scale.size
        size += 0 if self.root is None else self.root.size // self.root.shape[-2]
        return self.draw(jax.random.normal(key, (size,)), key)

    def log_prob(self, data: Array, observed: Array) -> Array:
        if self.root is not None:
            return self.innovation(data, observed).analyse().log_density
        return jnp.sum(self.pointwise_log_prob(data, observed))

    def pointwise_log_prob(self, data: Array, observed: Array) -> Array:
        if self.root is not None:

            def of_vector(parameters: Any, data: Array, observed: Array) -> Array:
                return GaussianLaw(*parameters).log_prob(data, observed)

            for _ in data.shape[:-1]:
                of_vector = jax.vmap(of_vector)
            return of_vector((self.loc, self.scale, self.root), data, observed)
        scale = jnp.where(observed, self.noise.reshape(data.shape), 1.0)
        white = jnp.where(observed, jnp.where(observed, data, 0.0) - self.loc, 0.0) / scale
        return -(0.5 * white**2 + jnp.log(scale) + observed * 0.5 * math.log(2 * math.pi))

    def moments(self, key: Array) -> tuple[Array, Array]:
        return self.loc, noise_variances(self.noise).reshape(self.loc.shape)

    def impute(self, data: Array, noise: Array, key: Array) -> Array:
        value, seen = self.draw(noise, key), ~jnp.isnan(data)
        if self.root is not None:  # Matheron's rule: move the draw to agree with what was seen
            flat = seen.ravel()
            miss = Innovation.of(data.ravel(), flat, value.ravel(), self.noise, self.noise[:, :0])
            value += miss.analyse(self.noise).shift.reshape(value.shape)
        return jnp.where(seen, data, value)

    def as_numpyro(self) -> Any:
        if self.root is None:
            return dist.Normal(self.loc, self.scale).to_event()
        covariance = self.root @ self.root.mT
        if self.scale is not None:
            covariance += self.scale[..., None] ** 2 * jnp.eye(self.loc.shape[-1])
        return dist.MultivariateNormal(self.loc, covariance).to_event()

    def innovation(self, data: Array, observed: Array) -> Innovation:
        """The data against this law, flattened."""
        certain = jnp.zeros((data.size, 0))
        return Innovation.of(data.ravel(), observed.ravel(), self.loc.ravel(), certain, self.noise)


@dataclass(frozen=True)
class MixtureLaw(Law):
    """A Gaussian `core` with a random scale for each entry, or for each vector of a `root`."""

    core: GaussianLaw
    mixing: Mixing
    """Its `shape` is one number, or one for each of those."""

    def sample(self, key: Array) -> Array:
        scale_key, core_key = jax.random.split(key)
        loc = self.core.loc
        scales = self.mixing.sample(scale_key, (loc.size // self.mixing.size,))
        return loc + jnp.sqrt(self._each_entry(scales)) * (self.core.sample(core_key) - loc)

    def log_prob(self, data: Array, observed: Array) -> Array:
        distance, count, log_scale = self._whitened(data, observed)
        return jnp.sum(self.mixing.log_density(distance, count)) - log_scale

    def pointwise_log_prob(self, data: Array, observed: Array) -> Array:
        distance, count, _ = self._whitened(data, observed)
        peak = self.core.pointwise_log_prob(self.core.loc, observed)
        standard = self.mixing.log_density(distance, count) + count * 0.5 * math.log(2 * math.pi)
        return standard.reshape(peak.shape) + peak

    def moments(self, key: Array) -> tuple[Array, Array]:
        mean, variance = self.core.moments(key)
        return mean, variance * self._each_entry(self.mixing.finite_mean())

    def _whitened(self, data: Array, observed: Array) -> tuple[Array, Array, Array]:
        """Each vector's squared distance and number of entries, and the log size of all units."""
        white, log_scale = self.core.innovation(data, observed).whitened()
        distance, count = (
            x.reshape(-1, self.mixing.size).sum(1) for x in (white.residual**2, white.observed)
        )
        return distance, count, log_scale

    def _each_entry(self, values: Array) -> Array:
        loc, size = self.core.loc, self.mixing.size
        return jnp.broadcast_to(values[..., None], (loc.size // size, size)).reshape(loc.shape)


@dataclass(frozen=True)
class FlatLaw(Law):
    """A density of 1 on all real arrays of one shape."""

    shape: tuple[int, ...]

    def draw(self, noise: Array, key: Array) -> Array:
        """The value is `noise` itself, which the solver must take to be flat, and not white."""
        return noise.reshape(self.shape)

    def sample(self, key: Array) -> Array:
        raise NotImplementedError("A flat prior cannot be sampled.")

    def pointwise_log_prob(self, data: Array, observed: Array) -> Array:
        return jnp.zeros(self.shape)

    def moments(self, key: Array) -> tuple[Array, Array]:
        return jnp.zeros(self.shape), jnp.full(self.shape, jnp.inf)

    def as_numpyro(self) -> Any:
        return dist.ImproperUniform(dist.constraints.real, (), self.shape)


@dataclass(frozen=True)
class OtherLaw(Law):
    """Any NumPyro distribution, with as much of its shape in the batch as it allows."""

    distribution: Any

    def sample(self, key: Array) -> Array:
        return counts.sample(self.distribution, key)

    def pointwise_log_prob(self, data: Array, observed: Array) -> Array:
        law = self.distribution
        event = tuple(range(-law.event_dim, 0))
        whole = jnp.all(observed, axis=event)
        value = jnp.where(observed, data, self._placeholder(data))
        possible = law.support(value)
        possible = jnp.all(possible, axis=tuple(range(whole.ndim, jnp.ndim(possible))))
        if law.is_discrete:
            value = value.astype(int)
        density = jnp.where(possible, counts.log_density(law, value), -jnp.inf)
        # An event that is partly missing has no marginal that we could use.
        otherwise = jnp.where(jnp.any(observed, axis=event), jnp.nan, 0.0)
        return jnp.where(whole, density, otherwise)

    def moments(self, key: Array) -> tuple[Array, Array]:
        law = self.distribution
        base = getattr(law, "base_dist", law)
        if isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits):  # NumPyro's are NaN
            values = jnp.arange(base.probs.shape[-1])
            mean = base.probs @ values
            variance = jnp.sum(base.probs * (values - mean[..., None]) ** 2, axis=-1)
        elif isinstance(base, dist.VonMises):  # NumPyro's variance is not in squared radians
            mean, variance = base.mean, von_mises_variance(base.concentration)
        else:
            try:
                mean, variance = law.mean, law.variance
            except NotImplementedError:
                return self.sample(key), jnp.zeros(law.shape())
        return jnp.broadcast_to(mean, law.shape()), jnp.broadcast_to(variance, law.shape())

    def as_numpyro(self) -> Any:
        return self.distribution.to_event()

    def _placeholder(self, data: Array) -> Any:
        try:
            return self.distribution.support.feasible_like(data)
        except NotImplementedError:
            return 0.0
