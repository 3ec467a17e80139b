"""Recognise JAX's random keys."""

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
