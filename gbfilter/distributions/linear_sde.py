"""The exact step of a linear stochastic differential equation (Särkkä and Solin, 2019, §6.1)."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.distributions import Distribution, constraints
from numpyro.distributions.util import validate_sample

from gbfilter.numerics.innovation import Innovation
from gbfilter.numerics.roots import covariance_root, safe_sqrt

# The interval is halved this many times, after which two terms of a series are exact to rounding
# for up to some 1e5 time constants, and good to 1e-10 for 1e8.
_HALVINGS = 44


class LinearSDE(Distribution):
    """The state after a time `dt` of `dx = (drift · x + offset) dt + diffusion · dW`.

    It is Gaussian with a mean affine in `previous`, so a model of such steps gets the exact Kalman
    filter. The drift may be singular or stiff, and `dt` may be 0.

    Args:
        previous: The state at the start: a vector, or one number. In a plate, make each series'
            number a vector of one entry, with `previous[..., None]`.
        dt: The time that passes, which must not be negative.
        drift: A square matrix; or its diagonal, as a vector or a number.
        diffusion: A matrix with a row for each entry of the state and a column for each source of
            noise; or the scales of independent noises, as a vector or a number.
        offset: A constant push, which is 0 by default.
        validate_args: As for any NumPyro distribution.

    Examples:
        >>> import gbfilter as gb
        >>> law = gb.distributions.LinearSDE(1.0, dt=4.0, drift=0.0, diffusion=0.5, offset=2.0)
        >>> float(law.mean), float(law.variance)
        (9.0, 1.0)
    """

    pytree_data_fields = ("loc", "covariance_matrix")
    has_rsample = True

    def __init__(
        self,
        previous: Any,
        dt: Any,
        drift: Any,
        diffusion: Any,
        offset: Any = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        previous, drift, diffusion = (jnp.asarray(x, float) for x in (previous, drift, diffusion))
        event, size = previous.shape[-1:], math.prod(previous.shape[-1:])
        drift, diffusion = _matrix("drift", drift, size), _matrix("diffusion", diffusion, size)
        if drift.shape[-1] != size:
            raise ValueError(f"LinearSDE's `drift` must be {size} by {size}; got {drift.shape}.")
        if offset is not None and np.shape(offset)[-1:] not in ((), (1,), (size,)):
            raise ValueError(
                f"LinearSDE's `offset` must have {size} entries; got {np.shape(offset)}."
            )
        offset = jnp.zeros(size) + jnp.asarray(0.0 if offset is None else offset)
        change, push, self.covariance_matrix = _discretised(
            interval(dt), drift, diffusion @ diffusion.mT, offset
        )
        state = jnp.atleast_1d(previous)
        loc = state + jnp.einsum("...ij,...j->...i", change, state) + push
        self.loc = loc if event else loc[..., 0]
        super().__init__(loc.shape[:-1], event, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)  # type: ignore[untyped-decorator]
    def support(self) -> Any:
        return constraints.real_vector if self.event_shape else constraints.real

    @property
    def mean(self) -> Array:
        return self.loc

    @property
    def variance(self) -> Array:
        variance = jnp.diagonal(self.covariance_matrix, axis1=-2, axis2=-1)
        return jnp.broadcast_to(variance if self.event_shape else variance[..., 0], self.shape())

    @property
    def scale(self) -> Array:
        """The standard deviation of a state that is one number."""
        return safe_sqrt(self.covariance_matrix[..., 0, 0])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        root = covariance_root(self.covariance_matrix)
        white = jax.random.normal(key, (*sample_shape, *self.batch_shape, root.shape[-1]))
        noise = jnp.einsum("...ij,...j->...i", root, white)
        return self.loc + (noise if self.event_shape else noise[..., 0])

    @validate_sample  # type: ignore[untyped-decorator]
    def log_prob(self, value: Any) -> Array:
        value, loc = (x if self.event_shape else jnp.expand_dims(x, -1) for x in (value, self.loc))
        return _log_density(value, loc, covariance_root(self.covariance_matrix))


def interval(dt: Any) -> Array:
    """`dt`, or NaN if it is negative. A filter finds the square root, and reports the row."""
    dt = jnp.asarray(dt, float)
    return dt + 0 * lax.stop_gradient(jnp.sqrt(lax.stop_gradient(dt)))


def _matrix(name: str, value: Array, size: int) -> Array:
    if value.shape[-2 if value.ndim > 1 else 0 :][:1] not in ((), (size,)):
        raise ValueError(
            f"LinearSDE's `{name}` has shape {value.shape}, and needs a row for each of the "
            f"state's {size} entries."
        )
    return value if value.ndim > 1 else value * jnp.eye(size)


@partial(jnp.vectorize, signature="(),(n,n),(n,n),(n)->(n,n),(n),(n,n)")
def _discretised(dt: Array, drift: Array, noise: Array, offset: Array) -> tuple[Array, ...]:
    """The transition matrix less the identity, the offset's effect and the covariance.

    A tiny step is doubled until it is `dt`. Only positive semi-definite terms are added, so nothing
    cancels for a short step, and nothing overflows for a long one.
    """

    def doubled(step: Any, _: None) -> tuple[Any, None]:
        change, push, covariance = step
        moved = covariance + _product(change, covariance)
        covariance += moved + _product(moved, change.T)
        return (2 * change + _product(change, change), 2 * push + change @ push, covariance), None

    drift, noise, offset = (dt * 2.0**-_HALVINGS * x for x in (drift, noise, offset))
    spread = drift @ noise
    first = drift + drift @ drift / 2, offset + drift @ offset / 2, noise + (spread + spread.T) / 2
    change, push, covariance = lax.scan(doubled, first, length=_HALVINGS)[0]
    return change, push, (covariance + covariance.T) / 2


def _product(left: Array, right: Array) -> Array:
    """A small product is written as a sum, so that XLA compiles one native loop."""
    return jnp.sum(left[:, :, None] * right, axis=1) if len(left) <= 16 else left @ right


@partial(jnp.vectorize, signature="(n),(n),(n,n)->()")
def _log_density(value: Array, loc: Array, root: Array) -> Array:
    """Where the covariance is singular, it is the density within the subspace that it spans."""
    return (
        Innovation.of(value, jnp.ones(len(loc), bool), loc, root[:, :0], root).analyse().log_density
    )
