"""Gaussians with a random scale (Hao, 2023, §4.1)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from gbfilter.numerics.mixing import GammaMixing, Mixing, SlashMixing
from gbfilter.numerics.stable import StableMixing


class GaussianScaleMixture(Distribution):
    """`loc + √λ · scale · ε`: for each entry, or with `scale_tril` for each vector."""

    mixing: ClassVar[type[Mixing]]
    tail: ClassVar[str]
    """The name of the parameter that shapes the tails."""

    def __init__(
        self, tail: Any, loc: Any, scale: Any, scale_tril: Any, validate_args: bool | None
    ) -> None:
        if scale is not None and scale_tril is not None:
            raise ValueError(f"Give {type(self).__name__} `scale` or `scale_tril`, not both.")
        setattr(self, self.tail, tail)
        self.loc, self.scale, self.scale_tril = loc, scale, scale_tril
        if scale_tril is None:
            self.scale = 1.0 if scale is None else scale
            batch = jnp.broadcast_shapes(jnp.shape(tail), jnp.shape(loc), jnp.shape(self.scale))
        else:
            batch = jnp.broadcast_shapes(
                jnp.shape(tail), jnp.shape(loc)[:-1], jnp.shape(scale_tril)[:-2]
            )
        event = () if scale_tril is None else jnp.shape(scale_tril)[-1:]
        super().__init__(batch, event, validate_args=validate_args)

    def get_args(self) -> dict[str, Any]:
        """The parameters that were given, for NumPyro to validate."""
        return {name: x for name, x in super().get_args().items() if x is not None}

    @constraints.dependent_property(is_discrete=False)  # type: ignore[untyped-decorator]
    def support(self) -> Any:
        """All real numbers, or vectors of them."""
        return constraints.real_vector if self.event_shape else constraints.real

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Independent draws."""
        scale_key, noise_key = jax.random.split(key)
        size = jnp.sqrt(self._mixing().sample(scale_key, sample_shape + self.batch_shape))
        white = jax.random.normal(noise_key, self.shape(sample_shape))
        if self.scale_tril is None:
            return self.loc + size * self.scale * white
        return self.loc + size[..., None] * jnp.einsum("...ij,...j->...i", self.scale_tril, white)

    @validate_sample  # type: ignore[untyped-decorator]
    def log_prob(self, value: Any) -> Array:
        """The log density, differentiable in the value and in every parameter."""
        error, mixing = jnp.asarray(value - self.loc, float), self._mixing()
        if self.scale_tril is None:
            distance, log_scale = (error / self.scale) ** 2, jnp.log(self.scale)
        else:
            solve = jnp.vectorize(
                lambda a, b: solve_triangular(a, b, lower=True), signature="(n,n),(n)->(n)"
            )
            distance = jnp.sum(solve(self.scale_tril, error) ** 2, axis=-1)
            log_scale = jnp.sum(jnp.log(jnp.diagonal(self.scale_tril, 0, -2, -1)), axis=-1)
        return mixing.log_density(distance, jnp.asarray(mixing.size)) - log_scale

    @property
    def mean(self) -> Array:
        """The centre of symmetry, which is the mean wherever there is one."""
        return jnp.broadcast_to(self.loc, self.shape())

    @property
    def variance(self) -> Array:
        """The variance of each entry, which may be infinite."""
        factor = self._mixing().mean()
        if self.scale_tril is None:
            return jnp.broadcast_to(factor * self.scale**2, self.shape())
        return jnp.broadcast_to(factor[..., None] * jnp.sum(self.scale_tril**2, -1), self.shape())

    def _mixing(self) -> Mixing:
        size = self.event_shape[0] if self.event_shape else 1
        return self.mixing(jnp.asarray(getattr(self, self.tail), float), size)


_SPREAD = {
    "loc": constraints.real,
    "scale": constraints.positive,
    "scale_tril": constraints.lower_cholesky,
}


class SubGaussianStable(GaussianScaleMixture):
    """The elliptical α-stable distribution, whose tails follow a power law.

    Its characteristic function is `exp(−(θᵀΣθ / 2)^(α/2))`. So `alpha = 2` is `N(loc, Σ)`, and
    `alpha = 1` is Cauchy with scale `scale / √2`.

    Args:
        alpha: The stable index, above 0 and at most 2. Less gives heavier tails.
        loc: The centre.
        scale: The scale of each entry, if the entries are independent.
        scale_tril: In place of `scale`, the Cholesky factor of the scale matrix of a vector.
        validate_args: As for any NumPyro distribution.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapter 4.

    Examples:
        >>> import gbfilter as gb
        >>> round(float(gb.distributions.SubGaussianStable(2.0, 0.0, 1.0).log_prob(0.0)), 2)
        -0.92
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"alpha": constraints.interval(0.0, 2.0), **_SPREAD}
    mixing, tail = StableMixing, "alpha"

    def __init__(
        self,
        alpha: Any,
        loc: Any = 0.0,
        scale: Any = None,
        scale_tril: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(alpha, loc, scale, scale_tril, validate_args)


class _WithDegreesOfFreedom(GaussianScaleMixture):
    arg_constraints: ClassVar[dict[str, Any]] = {"df": constraints.positive, **_SPREAD}
    tail = "df"

    def __init__(
        self,
        df: Any,
        loc: Any = 0.0,
        scale: Any = None,
        scale_tril: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(df, loc, scale, scale_tril, validate_args)


class Slash(_WithDegreesOfFreedom):
    """The slash distribution: a Gaussian divided by `U^(1/df)`, for uniform `U`.

    Args:
        df: The degrees of freedom. Fewer give heavier tails.
        loc: The centre.
        scale: The scale of each entry, if the entries are independent.
        scale_tril: In place of `scale`, the Cholesky factor of the scale matrix of a vector.
        validate_args: As for any NumPyro distribution.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapter 4.

    Examples:
        >>> import gbfilter as gb
        >>> round(float(gb.distributions.Slash(1.0, 0.0, 1.0).log_prob(0.0)), 2)
        -1.61
    """

    mixing = SlashMixing


class VarianceGamma(_WithDegreesOfFreedom):
    """A Gaussian whose variance is scaled by `Gamma(df/2, df/2)`. With `df = 2` it is Laplace.

    Args:
        df: The degrees of freedom. Fewer give heavier tails.
        loc: The centre.
        scale: The scale of each entry, if the entries are independent.
        scale_tril: In place of `scale`, the Cholesky factor of the scale matrix of a vector.
        validate_args: As for any NumPyro distribution.

    References:
        Hao (2023), *Novel Computational Methods for State Space Filtering*, thesis, University of
        Bristol, chapter 4.

    Examples:
        >>> import gbfilter as gb
        >>> round(float(gb.distributions.VarianceGamma(2.0, 0.0, 1.0).log_prob(0.0)), 2)
        -0.35
    """

    mixing = GammaMixing
