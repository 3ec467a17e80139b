"""What is fixed about a site's distribution, which makes a `Law` of its parameters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from gbfilter.compat.numpyro_distributions import mask_of
from gbfilter.distributions import LinearSDE, Slash, SubGaussianStable, VarianceGamma
from gbfilter.numerics.mixing import Mixing, StudentMixing
from gbfilter.numerics.roots import covariance_root, safe_sqrt
from gbfilter.numerics.stable import StableMixing
from gbfilter.program.densities.custom import behaviour, samples_its_density, stock_class
from gbfilter.program.densities.laws import FlatLaw, GaussianLaw, Law, MixtureLaw, OtherLaw

_WRAPPERS = (dist.Independent, dist.ExpandedDistribution, dist.MaskedDistribution)
_STUDENTS = (dist.StudentT, dist.MultivariateStudentT, dist.Cauchy)
_MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
# The densities that depend on a value only through its difference from their `loc`.
_LOCATION_FAMILIES = (
    *(dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal, dist.Cauchy),
    *(dist.StudentT, dist.MultivariateStudentT, dist.Laplace, dist.SoftLaplace, dist.Logistic),
    *(dist.AsymmetricLaplace, dist.Gumbel, Slash, SubGaussianStable, VarianceGamma),
)


@dataclass(frozen=True)
class Family(ABC):
    """All that is fixed about a site's distribution."""

    name: str
    shape: tuple[int, ...]
    event_dim: int
    discrete: bool
    _: KW_ONLY
    support: range | None = None
    """The values of one entry, if they are few and known."""
    can_sample: bool = True
    """Whether `Law.sample` draws from `Law.log_prob`."""
    is_factor: bool = False
    """Whether it is the empty distribution behind `numpyro.factor`."""
    improper: bool = False
    """Whether its density is constant on its support, with no normalisation."""
    is_circular: bool = False
    """Whether its values are angles in radians."""
    is_student: bool = False
    """Whether it is a Student-t, or a Cauchy."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes along which its entries are independent."""
        return self.shape[: len(self.shape) - self.event_dim]

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers `Law.draw` takes."""
        return 0

    @property
    def locations(self) -> dict[int, tuple[int, ...]]:
        """The parameters that shift it or a component, each with its axes over components."""
        return {0: ()}

    @abstractmethod
    def law(self, params: Sequence[Array]) -> Law:
        """The distribution with these parameters."""


@dataclass(frozen=True)
class GaussianFamily(Family):
    """Its parameters are the mean and then the arrays named in `form`."""

    form: tuple[str, ...]
    rank: int = 0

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
class FlatFamily(Family):
    """An improper prior on all real arrays: the limit of a Gaussian. It has no parameters."""

    @property
    def noise_size(self) -> int:
        return math.prod(self.shape)

    @property
    def locations(self) -> dict[int, tuple[int, ...]]:
        return {}

    def law(self, params: Sequence[Array]) -> FlatLaw:
        return FlatLaw(self.shape)


@dataclass(frozen=True)
class MixtureFamily(Family):
    """Its parameters are those of its `core`, and then the shape of its tails."""

    core: GaussianFamily
    mixing: type[Mixing]

    def law(self, params: Sequence[Array]) -> MixtureLaw:
        """The distribution. Invalid tails become NaN, like an invalid spread."""
        tails = jnp.asarray(params[-1], float)
        valid = (tails > 0) & ((tails <= 2) | (self.mixing is not StableMixing))
        tails = jnp.where(valid, tails, jnp.nan)
        batch = self.batch_shape
        tails = tails.reshape(()) if tails.size == 1 else jnp.broadcast_to(tails, batch).ravel()
        size = self.shape[-1] if self.event_dim else 1
        return MixtureLaw(self.core.law(params[:-1]), self.mixing(tails, size))


@dataclass(frozen=True)
class OtherFamily(Family):
    """Its parameters are the array leaves of the NumPyro distribution."""

    tree: Any
    plain: tuple[Any, ...]
    """The leaves that are Python values, which some samplers need as such; None for the rest."""
    behaviour: Hashable | None = None
    """What any code of the user's own computes, which tells two classes of one name apart."""

    @cached_property
    def locations(self) -> dict[int, tuple[int, ...]]:
        if self.tree.node_data()[0] not in (*_LOCATION_FAMILIES, *_MIXTURES):
            return {}
        indices: list[Any] = [
            _ParameterIndex(i) for i in range(sum(leaf is None for leaf in self.plain))
        ]
        found = _locations(self.rebuilt(indices))
        return {loc.index: axes for loc, axes in found if isinstance(loc, _ParameterIndex)}

    def law(self, params: Sequence[Array]) -> OtherLaw:
        return OtherLaw(expanded(self.rebuilt(params), self.batch_shape))

    def rebuilt(self, params: Sequence[Array]) -> Any:
        """The NumPyro distribution with these arrays."""
        arrays = iter(params)
        leaves = [next(arrays) if leaf is None else leaf for leaf in self.plain]
        return jax.tree.unflatten(self.tree, leaves)


@dataclass(frozen=True)
class _ParameterIndex:
    """Stands for a distribution's parameter, to find out what part it plays."""

    index: int


def _locations(distribution: Any) -> list[tuple[Any, tuple[int, ...]]]:
    kind = stock_class(distribution)
    if kind in _WRAPPERS:
        return _locations(distribution.base_dist)
    if kind is dist.MixtureGeneral:
        return [x for part in distribution.component_distributions for x in _locations(part)]
    if kind is dist.MixtureSameFamily:
        axis = -1 - distribution.event_dim
        inner = _locations(distribution.component_distribution)
        return [(loc, (axis,)) for loc, axes in inner if not axes]
    return [(distribution.loc, ())] if kind in _LOCATION_FAMILIES else []


def expanded(distribution: Any, batch: tuple[int, ...]) -> Any:
    """`distribution.expand(batch)`, which in a subclass of a wrapper would forget the subclass."""
    if distribution.batch_shape == batch:
        return distribution
    return dist.ExpandedDistribution(distribution, batch)


def unwrap(distribution: Any) -> tuple[Any, Any]:
    """The distribution under `to_event`, `expand` and `mask`, and any mask entry by entry."""
    mask = None
    while (kind := stock_class(distribution)) in _WRAPPERS:
        if kind is dist.MaskedDistribution and (own := mask_of(distribution)) is not True:
            own = np.asarray(False) if own is False else own
            own = own.reshape(own.shape + (1,) * distribution.event_dim)
            mask = own if mask is None else mask & own
        distribution = distribution.base_dist
    return distribution, mask


def classify(base: Any, shape: tuple[int, ...], observed: bool) -> tuple[Family, list[Any]]:
    """Split an unwrapped distribution into its family and its parameters."""
    kind = stock_class(base)  # a subclass may override the density, so it is not taken for Gaussian
    name = type(base).__name__.removesuffix("Probs").removesuffix("Logits")
    common = (name, shape, base.event_dim, bool(base.is_discrete))
    if kind is dist.ImproperUniform and not observed and is_real(base.support):
        return FlatFamily(*common, improper=True), []
    if kind is dist.Normal or (kind is LinearSDE and not base.event_dim):
        family = GaussianFamily(*common, ("scale",))
    elif kind in (dist.MultivariateNormal, LinearSDE):
        # NumPyro's own Cholesky factor is NaN for a singular covariance, so prefer the original.
        form = "covariance_matrix" if "covariance_matrix" in vars(base) else "scale_tril"
        family = GaussianFamily(*common, (form,), shape[-1])
    elif kind is dist.LowRankMultivariateNormal:
        family = GaussianFamily(*common, ("cov_factor", "cov_diag"), base.cov_factor.shape[-1])
    elif observed and (tails := _heavy_tails(base)):
        form = "scale_tril" if base.event_dim else "scale"
        core = GaussianFamily(*common, (form,), shape[-1] if base.event_dim else 0)
        mixture = MixtureFamily(*common, core, tails[0], is_student=kind in _STUDENTS)
        return mixture, [base.loc, getattr(base, form), tails[1]]
    else:
        leaves, tree = jax.tree.flatten(base)
        leaves = [jnp.asarray(x, float) for x in leaves] if kind is dist.Unit else leaves
        plain = tuple(None if hasattr(leaf, "shape") else leaf for leaf in leaves)
        arrays = [leaf for leaf in leaves if hasattr(leaf, "shape")]
        other = OtherFamily(
            *common,
            tree,
            plain,
            support=_finite_support(base),
            is_factor=type(base) is dist.Unit,
            improper=type(base) is dist.ImproperUniform,
            is_circular=base.support is dist.constraints.circular,
            is_student=type(base) in _STUDENTS,
        )
        code = behaviour(base, other.rebuilt, arrays)
        return replace(other, behaviour=code, can_sample=samples_its_density(base)), arrays
    return family, [getattr(base, field) for field in ("loc", *family.form)]


def as_student(family: Family, params: Sequence[Array]) -> MixtureLaw:
    """The law of a family that `is_student`, as a Gaussian with a random scale."""
    if isinstance(family, OtherFamily):
        family, params = classify(family.rebuilt(params), family.shape, observed=True)
    assert isinstance(family, MixtureFamily)
    return family.law(params)


def entry_constraint(support: Any) -> type:
    """The class of the constraint on each entry, under any `independent`."""
    while isinstance(support, dist.constraints.independent):
        support = support.base_constraint
    return type(support)


def is_real(support: Any) -> bool:
    """Whether a constraint admits all real arrays."""
    return issubclass(entry_constraint(support), type(dist.constraints.real))


def _finite_support(base: Any) -> range | None:
    if not (base.is_discrete and base.has_enumerate_support):
        return None
    if base.support is dist.constraints.boolean:
        return range(2)
    low, high = (getattr(base.support, name, None) for name in ("lower_bound", "upper_bound"))
    if isinstance(low, int | np.integer) and isinstance(high, int | np.integer):
        return range(low, high + 1)
    return None


def _heavy_tails(base: Any) -> tuple[type[Mixing], Any] | None:
    """The law and the shape of a distribution's random scale, if it is a Gaussian with one."""
    kind = stock_class(base)
    if kind in (Slash, SubGaussianStable, VarianceGamma):
        return base.mixing, getattr(base, base.tail)
    if kind in (dist.StudentT, dist.MultivariateStudentT):
        return StudentMixing, base.df
    return (StudentMixing, 1.0) if kind is dist.Cauchy else None
