"""Roots and the Gaussian analysis, against dense NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from gbfilter.numerics.innovation import Innovation
from gbfilter.numerics.roots import compress, covariance_root

seeds = st.integers(0, 2**31)
jit_compress = jax.jit(compress, static_argnums=1)
jit_root = jax.jit(covariance_root)
analyse = jax.jit(lambda targets, *parts: Innovation.of(*parts).analyse(targets))


def of_rank(rng, rows, columns, rank):
    return rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))


@pytest.mark.parametrize("size", [3, 9, 24])
@given(seeds, st.integers(0, 26))
def test_compression_keeps_the_covariance_at_any_rank_and_scale(size, seed, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-20, 20, (size + 2, 1))
    rows = of_rank(rng, size + 2, size + 4, rank)
    with jax.enable_x64(True):
        root = np.hstack(jit_compress(units * rows, size)) / units
    assert_allclose(root @ root.T, rows @ rows.T, atol=1e-10)
    assert_allclose(root[:size, size:], 0, atol=1e-10)


@pytest.mark.parametrize("size", [3, 24])
def test_compression_has_exact_derivatives_where_the_rank_changes(size):
    rng = np.random.default_rng(0)
    rows, change = rng.normal(size=(2, size, size + 2))
    rows[0], rows[2] = 0, 3 * rows[1]

    def covariance(rows):
        root = compress(rows, size).loadings
        return root @ root.T

    with jax.enable_x64(True):
        _, derivative = jax.jit(lambda: jax.jvp(covariance, [rows], [change]))()
    assert_allclose(derivative, rows @ change.T + change @ rows.T, atol=1e-9)


@given(seeds, st.integers(0, 5))
def test_a_singular_covariance_has_a_root(seed, rank):
    rng = np.random.default_rng(seed)
    units, factor = 10.0 ** rng.uniform(-10, 10, (5, 1)), of_rank(rng, 5, 5, rank)
    with jax.enable_x64(True):
        root = np.asarray(jit_root(units * (factor @ factor.T) * units.T)) / units
    assert_allclose(root @ root.T, factor @ factor.T, atol=1e-10)


@pytest.mark.parametrize("matrix", [[[1, 2], [2, 1]], [[-1, 0], [0, 1]], [[1, 0.5], [0, 1]]])
def test_an_invalid_covariance_has_none(matrix):
    assert np.isnan(jit_root(np.array(matrix, float))).all()


@pytest.mark.parametrize("noise_shape", [(3,), (3, 4), (10, 10), (40,)])
@given(seeds)
def test_the_analysis_is_gaussian_conditioning(noise_shape, seed):
    rng, p = np.random.default_rng(seed), noise_shape[0]
    targets, spread, y = rng.normal(size=(2, 4)), rng.normal(size=(p, 4)), rng.normal(size=p)
    noise = rng.uniform(0.5, 2, noise_shape)
    seen = np.r_[True, rng.random(p - 1) < 0.7]
    with jax.enable_x64(True):
        found = jax.device_get(
            analyse(targets, np.where(seen, y, np.nan), seen, np.zeros(p), spread, noise)
        )
    R = np.diag(noise**2) if noise.ndim == 1 else noise @ noise.T
    S, cross = (spread @ spread.T + R)[seen][:, seen], targets @ spread[seen].T
    gain = cross @ np.linalg.inv(S)
    assert_allclose(found.shift, gain @ y[seen], atol=1e-8)
    assert_allclose(found.root @ found.root.T, targets @ targets.T - gain @ cross.T, atol=1e-8)
    assert_allclose(found.log_density, multivariate_normal.logpdf(y[seen], cov=S))
