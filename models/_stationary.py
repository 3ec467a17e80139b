"""Priors and starting laws that keep an autoregression stationary."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints, transforms
from scipy.special import betaln

# So many steps' sum reaches the stationary covariance for any root that data can tell from 1.
_LONGEST = 2**24


def stationary_covariance(transition: Array, noise: Array, memory: int = _LONGEST) -> Array:
    """The `P` for which `P = transition · P · transitionᵀ + noise`.

    It sums the noise of at least the last `memory` steps.
    """

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        return (power @ power, total + power @ total @ power.T), None

    (_, total), _ = lax.scan(double, (transition, noise), length=(memory - 1).bit_length())
    return (total + total.T) / 2


def _from_partial(partial: Array) -> Array:
    """An autoregression's coefficients, from its partial autocorrelations (Durbin–Levinson)."""
    found = partial[..., :0]
    for lag in range(partial.shape[-1]):
        own = partial[..., lag, None]
        found = jnp.concatenate([found - own * found[..., ::-1], own], axis=-1)
    return found


def _to_partial(found: Array) -> Array:
    partial = []
    while found.shape[-1]:
        partial.append(own := found[..., -1:])
        found = (found[..., :-1] + own * found[..., :-1][..., ::-1]) / (1 - own**2)
    return jnp.concatenate(partial[::-1], axis=-1)


class _StableRoots(constraints.Constraint):
    """The `c` for which `1 − direction · (c₁z + c₂z² + …)` has no root in the unit circle."""

    event_dim = 1

    def __init__(self, direction: int) -> None:
        self.direction = direction

    def __call__(self, x: Array) -> Array:
        return jnp.all(jnp.abs(_to_partial(self.direction * x)) <= 1, axis=-1)

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)

    def tree_flatten(self) -> Any:
        return (), ((), {"direction": self.direction})


class _ToStableRoots(transforms.Transform):
    domain = constraints.real_vector

    def __init__(self, direction: int) -> None:
        self.direction = direction

    @property
    def codomain(self) -> _StableRoots:
        return _StableRoots(self.direction)

    def __call__(self, x: Array) -> Array:
        return self.direction * _from_partial(x * lax.rsqrt(1 + x**2))

    def _inverse(self, y: Array) -> Array:
        partial = _to_partial(self.direction * y)
        return partial * lax.rsqrt(1 - partial**2)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        partial, (up, down) = x * lax.rsqrt(1 + x**2), _beta_shapes(x.shape[-1])
        terms = (up - 1) * jnp.log1p(partial) + (down - 1) * jnp.log1p(-partial)
        return jnp.sum(terms - 1.5 * jnp.log1p(x**2), axis=-1)

    def tree_flatten(self) -> Any:
        return (), ((), {"direction": self.direction})


transforms.biject_to.register(_StableRoots, lambda support: _ToStableRoots(support.direction))


def _beta_shapes(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform coefficients have independent Beta partial autocorrelations (Jones, 1987)."""
    lags = np.arange(1, order + 1)
    return 1.0 * ((lags + 1) // 2), 1.0 * (lags // 2 + 1)


class Stationary(dist.Distribution):
    """Uniform over the coefficients of stationary autoregressions of some order."""

    direction = 1
    support = _StableRoots(1)

    def __init__(self, order: int) -> None:
        super().__init__(event_shape=(order,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        shares = jax.random.beta(key, *_beta_shapes(self.event_shape[0]), self.shape(sample_shape))
        return self.direction * _from_partial(2 * shares - 1)

    def log_prob(self, value: Array) -> Array:
        (order,) = self.event_shape
        log_volume = betaln(*_beta_shapes(order)).sum() + math.log(2) * order * (order + 1) / 2
        return jnp.full(value.shape[:-1], -log_volume)


class Invertible(Stationary):
    """Uniform over the coefficients of invertible moving averages of some order."""

    direction = -1
    support = _StableRoots(-1)


def stationary_matrices(free: Array, noise_root: Array) -> Array:
    """A stationary vector autoregression's coefficients, from any matrices, one for each lag.

    The matrices become partial autocorrelations, and Whittle's recursion gives the coefficients of
    a process with unit variance, which is then rescaled (Ansley and Kohn, 1986).
    """
    identity = jnp.eye(free.shape[-1])
    forwards: list[Array] = []
    backwards: list[Array] = []
    ahead = behind = identity  # the roots of the errors of prediction in each direction
    for matrix in free:
        partial = jnp.linalg.solve(jnp.linalg.cholesky(identity + matrix @ matrix.T), matrix)
        last = ahead @ partial @ jnp.linalg.inv(behind)
        first = behind @ partial.T @ jnp.linalg.inv(ahead)
        forwards, backwards = (
            [*(own - new @ other for own, other in zip(owns, others[::-1], strict=True)), new]
            for owns, others, new in ((forwards, backwards, last), (backwards, forwards, first))
        )
        ahead = ahead @ jnp.linalg.cholesky(identity - partial @ partial.T)
        behind = behind @ jnp.linalg.cholesky(identity - partial.T @ partial)
    change = noise_root @ jnp.linalg.inv(ahead)
    return change @ jnp.stack(forwards) @ jnp.linalg.inv(change)


def companion(coefficients: Array) -> Array:
    """The transition of a state whose first block is the next value's forecast."""
    lags, size, _ = coefficients.shape
    return jnp.eye(lags * size, k=size).at[:, :size].set(coefficients.reshape(-1, size))
