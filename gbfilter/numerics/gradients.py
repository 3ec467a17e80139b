"""The gradient of a scalar function, by whichever way of differentiating is the faster."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# For up to this many parameters, a filter's forward derivative both compiles and runs faster.
FEW_PARAMETERS = 5


def gradient_and_extras(fn: Callable[[Array], tuple[Array, Any]], x: Array) -> tuple[Array, Any]:
    """`jax.grad(fn, has_aux=True)(x)`."""
    if 0 < x.size <= FEW_PARAMETERS:
        with suppress(TypeError):  # a `custom_vjp`, as in `odeint`, has no forward derivative
            # Unlike `jacfwd`, this allows a loop that JAX batches whole, values and all.
            along = jax.vmap(lambda direction: jax.jvp(fn, (x,), (direction,), has_aux=True))
            _, gradient, extras = along(jnp.eye(x.size, dtype=x.dtype).reshape(-1, *x.shape))
            return gradient.reshape(x.shape), jax.tree.map(lambda each: each[0], extras)
    return jax.grad(fn, has_aux=True)(x)


def with_fast_gradient(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`fn` of a vector, for a caller that will take `jax.grad` of it."""
    wrapped = jax.custom_jvp(fn)

    @wrapped.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        gradient, value = gradient_and_extras(lambda x: (fn(x),) * 2, *primals)
        return value, gradient @ tangents[0]

    return wrapped
