import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gbfilter.numerics.gradients import with_fast_gradient

backwards_only = jax.custom_vjp(jnp.sin)
backwards_only.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda slope, g: (slope * g,))


@pytest.mark.parametrize("sine", [jnp.sin, backwards_only])
@pytest.mark.parametrize("size", [2, 9])
def test_the_gradient_is_right_whichever_way_it_is_taken(sine, size):
    def total(x):
        return jax.lax.scan(lambda so_far, entry: (so_far + sine(entry), None), 0.0, x)[0]

    x = np.linspace(0, 1, size, dtype=np.float32)
    value, gradient = jax.jit(jax.value_and_grad(with_fast_gradient(total)))(x)
    assert_allclose([value, *gradient], [np.sin(x).sum(), *np.cos(x)], rtol=1e-6)
