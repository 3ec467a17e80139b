"""Binomial and Poisson draws for many particles on a CPU, one after another in a native loop.

Under `vmap`, a rejection sampler repeats all draws until the last has been accepted, and makes new
keys each time. Here each draw takes only its own tries. A small mean is drawn by inversion, and a
large one by Hörmann's (1993) transformed rejection.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gbfilter.numerics.normals import SPLIT_MIX_STEP, split_mix

_SMALL_MEAN = 10.0
_BEYOND_SMALL_MEAN = 80.0  # a count that no uniform number of 53 bits reaches


def available() -> bool:
    """Whether these samplers apply: they need a CPU and 64-bit integers."""
    return bool(jax.enable_x64.value) and jax.default_backend() == "cpu"


def binomial(key: Array, trials: Any, chance: Any, shape: tuple[int, ...]) -> Array:
    """Independent draws, as floats. They are NaN where a parameter is not valid."""
    trials, chance = (jnp.asarray(x, float) for x in lax.stop_gradient((trials, chance)))
    valid, rarer = (trials >= 0) & (trials < jnp.inf), jnp.minimum(chance, 1 - chance)
    valid &= rarer >= 0
    trials, rarer = jnp.where(valid, trials, 0.0), jnp.where(valid, rarer, 0.0)
    none = jnp.exp(trials * jnp.log1p(-rarer))
    count = _each_binomial(_seeds(key, shape), trials, rarer, none)
    return jnp.where(valid, jnp.where(chance > 0.5, trials - count, count), jnp.nan)


def poisson(key: Array, rate: Any, shape: tuple[int, ...]) -> Array:
    """Independent draws, as floats. They are NaN where the rate is not valid."""
    rate = jnp.asarray(lax.stop_gradient(rate), float)
    valid = (rate >= 0) & (rate < jnp.inf)
    rate = jnp.where(valid, rate, 0.0)
    return jnp.where(valid, _each_poisson(_seeds(key, shape), rate, jnp.exp(-rate)), jnp.nan)


def _one_by_one(draw: Callable[..., Array]) -> Callable[..., Array]:
    """A function of scalars as one of arrays. It stays one loop under any number of `vmap`s."""

    @jax.custom_batching.custom_vmap
    def flat(*arrays: Array) -> Array:
        return lax.map(lambda row: draw(*row), [x.ravel() for x in arrays]).reshape(arrays[0].shape)

    @flat.def_vmap
    def batched(size: int, is_batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
        return flat(*jnp.broadcast_arrays(*arrays)), True

    return lambda *arrays: flat(*jnp.broadcast_arrays(*arrays))


@_one_by_one
def _each_binomial(seed: Array, trials: Array, chance: Array, none: Array) -> Array:
    mean, odds = trials * chance, chance / (1 - chance)
    small = mean < _SMALL_MEAN
    count = _inversion(seed, none, odds * trials, odds, jnp.where(small, trials, 0))

    def one_try(u: Array, v: Array) -> tuple[Array, Array, Callable[[], Array]]:
        sd, us = jnp.sqrt(mean * (1 - chance)), 0.5 - jnp.abs(u)
        b = 1.15 + 2.53 * sd
        a = -0.0873 + 0.0248 * b + 0.01 * chance
        k = jnp.floor((2 * a / us + b) * u + mean + 0.5)

        def is_kept() -> Array:
            m = jnp.floor(mean + chance)
            above, below = trials - m + 1, trials - k + 1
            bound = (m + 0.5) * jnp.log((m + 1) / (odds * above))
            bound += (trials + 1) * jnp.log(above / below)
            bound += (k + 0.5) * jnp.log(odds * below / (k + 1))
            bound += _tail(m + 1) + _tail(above) - _tail(k + 1) - _tail(below)
            return (k <= trials) & (jnp.log(v * (2.83 + 5.1 / b) * sd / (a / us**2 + b)) <= bound)

        return k, (us >= 0.07) & (v <= 0.92 - 4.2 / b), is_kept

    return _rejection(seed, one_try, jnp.where(small, count, -1.0))


@_one_by_one
def _each_poisson(seed: Array, rate: Array, none: Array) -> Array:
    small = rate < _SMALL_MEAN
    count = _inversion(seed, none, rate, 0.0, jnp.where(small, jnp.inf, 0))

    def one_try(u: Array, v: Array) -> tuple[Array, Array, Callable[[], Array]]:
        b, us = 0.931 + 2.53 * jnp.sqrt(rate), 0.5 - jnp.abs(u)
        a = -0.059 + 0.02483 * b
        k = jnp.floor((2 * a / us + b) * u + rate + 0.43)

        def is_kept() -> Array:
            bound = k * jnp.log(rate / (k + 1)) + (k + 1 - rate) - _tail(k + 1)
            height = (1.1239 + 1.1328 / (b - 3.4)) * jnp.sqrt(2 * np.pi * (k + 1))
            return jnp.log(v * height / (a / us**2 + b)) <= bound

        return k, (us >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2)), is_kept

    return _rejection(seed, one_try, jnp.where(small, count, -1.0))


def _inversion(seed: Array, none: Array, first: Array, fall: Any, most: Array) -> Array:
    """Count up from 0, whose chance is `none`, with `P(k + 1) / P(k) = (first − k fall) / (k + 1)`.

    The chances are scaled by `k!`, which saves the divisions.
    """
    most = jnp.minimum(most, _BEYOND_SMALL_MEAN)

    def one_more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, mass, left = state
        return count + 1, mass * (first - count * fall), (left - mass) * (count + 1)

    start = jnp.zeros(()), none, _uniform(seed)
    return lax.while_loop(lambda x: (x[2] > x[1]) & (x[0] < most), one_more, start)[0]


def _rejection(seed: Array, one_try: Callable[..., Any], count: Array) -> Array:
    """The first proposal that is kept, unless `count` is a count already.

    From two uniform numbers, `one_try` gives a proposal, whether a cheap test keeps it, and the
    full test. A `cond` around that test would stop XLA from compiling one native loop.
    """

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        second = state[0] + SPLIT_MIX_STEP
        k, is_sure, is_kept = one_try(_uniform(state[0]) - 0.5, _uniform(second))

        def tested(_: Any) -> tuple[bool, Array]:
            return True, jnp.where(is_kept(), k, -1.0)

        return second + SPLIT_MIX_STEP, lax.while_loop(lambda x: ~x[0], tested, (is_sure, k))[1]

    return lax.while_loop(lambda state: state[1] < 0, again, (seed, count))[1]


def _tail(x: Array) -> Array:
    """What Stirling's formula leaves out of `log Γ(x)`: to 5e-7 from 2, and exactly at 1."""
    inverse = 1 / x
    series = inverse * jnp.polyval(
        np.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12]), inverse**2
    )
    return jnp.where(x == 1, 1 - np.log(2 * np.pi) / 2, series)


def _seeds(key: Array, shape: tuple[int, ...]) -> Array:
    """For each draw, the place in SplitMix64's cycle from which it takes its uniform numbers."""
    words = jax.random.key_data(key).astype(jnp.uint64)
    offsets = np.arange(np.prod(shape, dtype=int), dtype=np.uint64).reshape(shape) * SPLIT_MIX_STEP
    return split_mix(((words[-2] << 32) | words[-1]) + offsets)


def _uniform(seed: Array) -> Array:
    return ((split_mix(seed) >> 12).astype(jnp.int64) + 0.5) * 2.0**-52
