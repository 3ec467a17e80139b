"""The distribution at a site: a hashable `Family`, and the `Law` that it makes from arrays."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import block_diag

from gbfilter.numerics.innovation import Innovation, Noise, noise_variances
from gbfilter.numerics.roots import covariance_root, safe_sqrt


class Law(ABC):
    """A site's distribution at given values of everything before it."""

    @abstractmethod
    def draw(self, noise: Array, key: Array) -> Array:
        """A value. A Gaussian law makes it from white `noise`, and any other from `key`."""

    @abstractmethod
    def sample(self, key: Array) -> Array:
        """A value from a key alone."""

    @abstractmethod
    def log_prob(self, data: Array, observed: Array) -> Array:
        """The joint log density of the observed entries."""

    @abstractmethod
    def moments(self, key: Array) -> tuple[Array, Array]:
        """Each entry's mean and variance; with no closed form, one draw and zero."""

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
            return self._innovation(data, observed).analyse().log_density
        scale = jnp.where(observed, self.noise.reshape(data.shape), 1.0)
        white = jnp.where(observed, jnp.where(observed, data, 0.0) - self.loc, 0.0) / scale
        return -jnp.sum(0.5 * white**2 + jnp.log(scale) + observed * 0.5 * math.log(2 * math.pi))

    def moments(self, key: Array) -> tuple[Array, Array]:
        return self.loc, noise_variances(self.noise).reshape(self.loc.shape)

    def impute(self, data: Array, noise: Array, key: Array) -> Array:
        value, seen = self.draw(noise, key), ~jnp.isnan(data)
        if self.root is not None:  # Matheron's rule: move the draw to agree with what was seen
            flat = seen.ravel()
            miss = Innovation.of(data.ravel(), flat, value.ravel(), self.noise, self.noise[:, :0])
            value += miss.analyse(self.noise).shift.reshape(value.shape)
        return jnp.where(seen, data, value)

    def _innovation(self, data: Array, observed: Array) -> Innovation:
        certain = jnp.zeros((data.size, 0))
        return Innovation.of(data.ravel(), observed.ravel(), self.loc.ravel(), certain, self.noise)


@dataclass(frozen=True)
class OtherLaw(Law):
    """Any NumPyro distribution, with as much of its shape in the batch as it allows."""

    distribution: Any

    def draw(self, noise: Array, key: Array) -> Array:
        return self.sample(key)

    def sample(self, key: Array) -> Array:
        return jnp.asarray(self.distribution.sample(key))

    def log_prob(self, data: Array, observed: Array) -> Array:
        law = self.distribution
        event = tuple(range(-law.event_dim, 0))
        whole = jnp.all(observed, axis=event)
        value = jnp.where(observed, data, self._placeholder(data))
        possible = law.support(value)
        possible = jnp.all(possible, axis=tuple(range(whole.ndim, jnp.ndim(possible))))
        if law.is_discrete:
            value = value.astype(int)
        density = jnp.where(possible, law.log_prob(value), -jnp.inf)
        # An event that is partly missing has no marginal that we could use.
        otherwise = jnp.where(jnp.any(observed, axis=event), jnp.nan, 0.0)
        return jnp.sum(jnp.where(whole, density, otherwise))

    def moments(self, key: Array) -> tuple[Array, Array]:
        law = self.distribution
        base = getattr(law, "base_dist", law)
        if not isinstance(base, dist.CategoricalProbs | dist.CategoricalLogits):  # theirs are NaN
            try:
                mean, variance = law.mean, law.variance
                return jnp.broadcast_to(mean, law.shape()), jnp.broadcast_to(variance, law.shape())
            except NotImplementedError:
                pass
        return self.sample(key), jnp.zeros(law.shape())

    def _placeholder(self, data: Array) -> Any:
        try:
            return self.distribution.support.feasible_like(data)
        except NotImplementedError:
            return 0.0


@dataclass(frozen=True)
class Family(ABC):
    """All that is fixed about a site's distribution."""

    name: str
    shape: tuple[int, ...]
    event_dim: int
    discrete: bool

    @property
    def noise_size(self) -> int:
        """How many white numbers `Law.draw` takes."""
        return 0

    @abstractmethod
    def law(self, params: Sequence[Array]) -> Law:
        """The distribution with these parameters."""


@dataclass(frozen=True)
class GaussianFamily(Family):
    """Its parameters are the mean and then the arrays named in `form`."""

    form: tuple[str, ...]
    rank: int = 0

    @property
    def diagonal(self) -> bool:
        """Whether the entries are independent by construction."""
        return self.form == ("scale",)

    @property
    def noise_size(self) -> int:
        own = math.prod(self.shape) if {"scale", "cov_diag"} & set(self.form) else 0
        return own + math.prod(self.shape[:-1]) * self.rank

    def law(self, params: Sequence[Array]) -> GaussianLaw:
        """The distribution. An invalid spread becomes NaN, so that it cannot pass unnoticed."""
        loc, *spread = (jnp.asarray(param, float) for param in params)
        given = dict(zip(self.form, spread, strict=True))
        scale, root = given.get("scale"), given.get("scale_tril", given.get("cov_factor"))
        if "cov_diag" in given:
            scale = safe_sqrt(given["cov_diag"])
        if "covariance_matrix" in given:
            root = covariance_root(given["covariance_matrix"])
        if scale is not None:
            scale = jnp.broadcast_to(scale * jnp.where(scale < 0, jnp.nan, 1.0), self.shape)
        if root is not None:
            root = jnp.broadcast_to(root, (*self.shape, self.rank))
        return GaussianLaw(jnp.broadcast_to(loc, self.shape), scale, root)


@dataclass(frozen=True)
class OtherFamily(Family):
    """Its parameters are the array leaves of the NumPyro distribution."""

    tree: Any
    plain: tuple[Any, ...]
    """The leaves that are Python values, which some samplers need as such; None for the rest."""

    def law(self, params: Sequence[Array]) -> OtherLaw:
        arrays = iter(params)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.plain]
        base = jax.tree.unflatten(self.tree, leaves)
        return OtherLaw(base.expand(self.shape[: len(self.shape) - self.event_dim]))


def unwrap(distribution: Any) -> tuple[Any, Array | None]:
    """The distribution under `to_event`, `expand` and `mask`, and the mask entry by entry."""
    mask = None
    while isinstance(
        distribution, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution
    ):
        if isinstance(distribution, dist.MaskedDistribution):
            own = jnp.expand_dims(distribution._mask, tuple(range(-distribution.event_dim, 0)))
            mask = own if mask is None else mask & own
        distribution = distribution.base_dist
    return distribution, mask


def classify(base: Any, shape: tuple[int, ...]) -> tuple[Family, list[Any]]:
    """Split an unwrapped distribution into its family and its parameters."""
    kind = type(base)  # a subclass may override the density, so it is not taken for Gaussian
    name = kind.__name__.removesuffix("Probs").removesuffix("Logits")
    common = (name, shape, base.event_dim, bool(base.is_discrete))
    if kind is dist.Normal:
        family = GaussianFamily(*common, ("scale",))
    elif kind is dist.MultivariateNormal:
        # NumPyro's own Cholesky factor is NaN for a singular covariance, so prefer the original.
        form = "covariance_matrix" if "covariance_matrix" in vars(base) else "scale_tril"
        family = GaussianFamily(*common, (form,), shape[-1])
    elif kind is dist.LowRankMultivariateNormal:
        family = GaussianFamily(*common, ("cov_factor", "cov_diag"), base.cov_factor.shape[-1])
    else:
        leaves, tree = jax.tree.flatten(base)
        plain = tuple(None if hasattr(leaf, "shape") else leaf for leaf in leaves)
        return OtherFamily(*common, tree, plain), [x for x in leaves if hasattr(x, "shape")]
    return family, [getattr(base, field) for field in ("loc", *family.form)]
