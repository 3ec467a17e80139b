"""Recognise JAX's random keys, and get random numbers from them cheaply."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def is_key(value: Any) -> bool:
    """Whether a value is an array of JAX's typed random keys."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def check_key(key: Any) -> None:
    """Raise unless this is one random key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if not (shape == () if is_key(key) else shape == (2,) and dtype == np.uint32):
        raise TypeError(
            "The first argument must be one random key, as in `flt.run(jax.random.key(0), y)`; "
            f"got {type(key).__name__}."
        )


def fixed_key() -> jax.Array:
    """`jax.random.key(0)`, made without compiling anything."""
    return as_keys(np.zeros(2, np.uint32))


def numpy_generator(key: Any) -> np.random.Generator:
    """A generator that depends on the key alone. Its draws, unlike JAX's, compile nothing."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def split_on_host(key: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The data of some new keys, for `as_keys`. This compiles nothing."""
    return numpy_generator(key).integers(2**32, size=(*shape, 2), dtype=np.uint32)


def as_keys(data: Any) -> jax.Array:
    """The keys that `split_on_host` stands for."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
