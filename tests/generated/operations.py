"""Maps from a vector of the state to another: affine ones, and others that only look affine."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.generated.productions import VALUES, WIDTH, Productions

MATRIX = np.tril(VALUES[:WIDTH]) / 3 + np.eye(WIDTH)
WEIGHTS = np.array([0.5, -1.2, 0.8])
REPEATED, PERMUTED, OUTSIDE = np.array([0, 0, 2]), np.array([2, 0, 1]), np.array([1, 5, -7])
CHOSEN = np.array([True, False, True])


@jax.custom_jvp
def wrong_slope(x):
    return 2 * x


wrong_slope.defjvp(lambda primals, tangents: (2 * primals[0], 0.5 * tangents[0]))


@jax.custom_vjp
def clipped_gradient(x):
    return x


clipped_gradient.defvjp(lambda x: (x, None), lambda _, gradient: (jnp.clip(gradient, -1, 1),))


def scanned(body):
    return lambda x: lax.scan(body, 0.5, x)[1]


def repeated(body):
    return lambda x: lax.fori_loop(0, 2, body, x)


def iterated(go_on, body):
    return lambda x: lax.while_loop(go_on, body, (0, x))[1]


def branched(predicate, first, second):
    return lambda x: lax.cond(predicate(x), first, second, x)


def halved(carry):
    return carry[0] + 1, carry[1] / 2


OPERATIONS = Productions(
    identity=lambda x: x,
    # Sums and products
    weighted=lambda x: WEIGHTS * x + 1,
    matrix_product=lambda x: MATRIX @ x,
    outer_product=lambda x: jnp.outer(x, x) @ WEIGHTS / 3,
    centred=lambda x: x - x.mean(),
    divided=lambda x: x / WEIGHTS,
    reciprocal=lambda x: WEIGHTS / (5 + x),
    first_power=lambda x: lax.integer_pow(x, 1),
    square=lambda x: x**2 / 3,
    cumsum=jnp.cumsum,
    reverse_cumsum=lambda x: lax.cumsum(x, reverse=True),
    cumprod=jnp.cumprod,
    cummax=lax.cummax,
    convolution=lambda x: jnp.convolve(x, WEIGHTS, "same"),
    self_convolution=lambda x: jnp.convolve(x, x, "same") / 3,
    window_sum=lambda x: lax.reduce_window(x, 0.0, lax.add, (2,), (1,), "SAME"),
    window_max=lambda x: lax.reduce_window(x, -np.inf, lax.max, (2,), (1,), "SAME"),
    # Scatters
    segment_sum=lambda x: jax.ops.segment_sum(x, REPEATED, WIDTH),
    segment_prod=lambda x: jax.ops.segment_prod(x, REPEATED, WIDTH),
    segment_max=lambda x: jax.ops.segment_max(x, np.array([0, 0, 1]), 2)[REPEATED // 2],
    scatter_set=lambda x: x.at[1].set(x[0]),
    scatter_add=lambda x: x.at[REPEATED].add(x),
    scatter_subtract=lambda x: x.at[REPEATED].subtract(x / 2),
    scatter_dropped=lambda x: x.at[OUTSIDE].add(x, mode="drop"),
    scatter_times_known=lambda x: x.at[PERMUTED].multiply(WEIGHTS, unique_indices=True),
    scatter_times_repeated=lambda x: x.at[REPEATED].multiply(WEIGHTS),
    scatter_times_state=lambda x: jnp.asarray(WEIGHTS).at[REPEATED].multiply(x),
    scatter_min=lambda x: x.at[REPEATED].min(WEIGHTS),
    scatter_apply=lambda x: x.at[1].apply(jnp.sin),
    update_slice=lambda x: lax.dynamic_update_slice(x, x[:1] / 2, (2,)),
    # Gathers and rearrangements
    gather=lambda x: x[REPEATED],
    gather_clipped=lambda x: x.at[OUTSIDE].get(mode="clip"),
    gather_filled=lambda x: x.at[OUTSIDE].get(mode="fill", fill_value=0.7),
    gather_wrapped=lambda x: jnp.take(x, OUTSIDE, mode="wrap"),
    gather_at_argmax=lambda x: x - x[jnp.argmax(x)],
    reverse=lambda x: x[::-1],
    roll=lambda x: jnp.roll(x, 1),
    sort=jnp.sort,
    pad_constant=lambda x: jnp.pad(x[1:], (0, 1), constant_values=0.3),
    pad_with_state=lambda x: lax.pad(x[:2], x[2], [(0, 0, 1)]),
    pad_reflected=lambda x: jnp.pad(x[:2], (0, 1), "reflect"),
    pad_maximum=lambda x: jnp.pad(x[:2], (0, 1), "maximum"),
    # Transforms and linear systems
    fft_filter=lambda x: jnp.fft.irfft(jnp.fft.rfft(x) * np.array([1, 0.5j]), WIDTH),
    fft_modulus=lambda x: jnp.abs(jnp.fft.fft(x + WEIGHTS)),
    solve=lambda x: jnp.linalg.solve(MATRIX, x),
    solve_with_state=lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x) / 9, WEIGHTS),
    triangular_solve=lambda x: jax.scipy.linalg.solve_triangular(MATRIX, x, lower=True),
    # Choices and rounding
    where_known=lambda x: jnp.where(CHOSEN, x, 1 - x),
    where_state=lambda x: jnp.where(x > 0, x, x / 2),
    clip=lambda x: jnp.clip(x, -0.5, 0.5),
    through_integers=lambda x: (3 * x).astype(int).astype(float),
    through_half_precision=lambda x: x.astype(jnp.float16).astype(float),
    tanh=jnp.tanh,
    # Derivatives that are not those of the value
    custom_jvp=wrong_slope,
    custom_vjp=clipped_gradient,
    relu=jax.nn.relu,
    stop_gradient=lambda x: x + lax.stop_gradient(x) / 2,
    checkpoint=jax.checkpoint(lambda x: WEIGHTS * x),
    # Loops and branches
    scan_sum=scanned(lambda total, x: (total / 2 + x, total)),
    scan_product=scanned(lambda total, x: (total * x, total)),
    fori_affine=repeated(lambda i, x: x / 2 + i),
    fori_product=repeated(lambda _, x: x * x[0] / 3),
    while_known=iterated(lambda carry: carry[0] < 2, halved),
    while_state=iterated(lambda carry: jnp.abs(carry[1][0]) > 0.3, halved),
    cond_known=branched(lambda _: WEIGHTS[0] > 0, jnp.flip, jnp.negative),
    cond_state=branched(lambda x: x[0] > 0, jnp.flip, jnp.negative),
)
