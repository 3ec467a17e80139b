"""The posterior of a linear-Gaussian program from NumPyro's own log density, which is quadratic."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro import handlers
from numpyro.infer.util import log_density

import gbfilter as gb
from tests.support import KEY


def posterior(model, y):
    """Missing entries of `y` are integrated out with the latent sites."""
    with jax.enable_x64(True):
        gaps, filled = np.nonzero(np.isnan(y)), jnp.nan_to_num(y)

        def latent_sites():
            sites = handlers.trace(handlers.seed(model, 0)).get_trace(filled)
            return {n: s["value"] for n, s in sites.items() if not s.get("is_observed", True)}

        zeros = jax.tree.map(lambda x: np.zeros(x.shape), jax.eval_shape(latent_sites))
        origin, unravel = ravel_pytree((zeros, np.zeros(len(gaps[0]))))

        def at(point):
            values, imputed = unravel(point)
            density, sites = log_density(model, (filled.at[gaps].set(imputed),), {}, values)
            return density, values | {
                n: s["value"] for n, s in sites.items() if s["type"] == "deterministic"
            }

        def expansion(point):
            slope, values = jax.grad(at, has_aux=True)(point)
            return (slope, values), (slope, values, at(point)[0])

        found = jax.jit(jax.jacfwd(expansion, has_aux=True))(origin)
    (curvature, loadings), (slope, offsets, density) = jax.tree.map(np.asarray, found)
    cov = np.linalg.inv(-curvature)
    return SimpleNamespace(
        mean={name: offsets[name] + x @ cov @ slope for name, x in loadings.items()},
        std={name: np.sqrt(np.sum(x @ cov * x, axis=-1)) for name, x in loadings.items()},
        log_likelihood=density + (slope @ cov @ slope + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2,
    )


def assert_smoothed_exactly(model, y):
    """Return the result, if every site and the evidence agree with the log density."""
    flt, exact = gb.Filter(model), posterior(model, y)
    result = flt.smooth(KEY, y)
    assert flt.explain(y).exact
    assert_allclose(
        result.log_likelihood, exact.log_likelihood, rtol=1e-8, atol=1e-13
    )  # with no data, it is zero
    for name, mean in exact.mean.items():
        assert result.mean[name].shape == mean.shape, name
        assert_allclose(
            [result.mean[name], result.std[name]], [mean, exact.std[name]], atol=1e-7, err_msg=name
        )
    return result
