"""The posterior of a short linear-Gaussian program, with no filtering in it.

The scan is unrolled in Python and every site, observed or not, is generated from white noise. All
sites are then one affine image of that noise, and conditioning is a single least-squares problem.
"""

from collections import defaultdict
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger
from scipy.stats import multivariate_normal


class Generate(Messenger):
    def __init__(self, white, params):
        super().__init__()
        self.white, self.params = white, params
        self.used, self.time = 0, None
        self.values, self.data = defaultdict(list), defaultdict(list)
        self.static = set()

    def take(self, shape):
        size = int(np.prod(shape))
        self.used += size
        return (
            jnp.zeros(shape)
            if self.white is None
            else self.white[self.used - size : self.used].reshape(shape)
        )

    def draw(self, law, shape):
        while hasattr(law, "base_dist"):
            law = law.base_dist
        if isinstance(law, dist.Normal):
            return law.loc + law.scale * self.take(shape)
        variances, axes = jnp.linalg.eigh(law.covariance_matrix)
        variances = jnp.where(variances > 1e-12, variances, 0)
        return law.loc + (axes @ (jnp.sqrt(variances) * self.take(shape))[..., None])[..., 0]

    def process_message(self, msg):
        name = msg.get("name")
        if msg["type"] == "control_flow":
            msg["value"] = self.unroll(*msg["args"][:4], msg["kwargs"]["substitute_stack"])
        elif name in self.params:
            msg["value"] = jnp.asarray(self.params[name])
        elif msg["type"] in ("sample", "deterministic"):
            if msg["type"] == "sample":
                shape = jnp.broadcast_shapes(
                    msg["fn"].shape(), jnp.shape(msg["value"] if msg["is_observed"] else 0)
                )
                if msg["is_observed"]:
                    self.data[name].append(msg["value"])
                msg["value"] = self.draw(msg["fn"], shape)
            self.values[name].append(msg["value"])
            if self.time is None:
                self.static.add(name)
        msg["stop"] = True

    def unroll(self, step, carry, xs, length, conditions):
        length = length or len(jax.tree.leaves(xs)[0])
        for self.time in range(length):
            row = jax.tree.map(lambda x: x[self.time], xs)
            data = {name: x[self.time] for _, given in conditions for name, x in given.items()}
            with self, handlers.condition(data=data):
                carry, _ = step(carry, row)
        self.time = None
        return (length, None, carry), (SimpleNamespace(trace={}), None)


class Posterior:
    def __init__(self, model, *args, params=None):
        def run(white):
            with (handler := Generate(white, params or {})):
                model(*args)
            values = {
                name: jnp.asarray(x[0] if name in handler.static else x, float)
                for name, x in handler.values.items()
            }
            return values, handler

        with jax.enable_x64(True), numpyro.validation_enabled(False):
            args = jax.tree.map(jnp.asarray, args)
            offsets, handler = run(None)
            loadings = jax.jit(jax.jacfwd(lambda white: run(white)[0]))(jnp.zeros(handler.used))
        self.offsets, self.loadings = jax.tree.map(np.asarray, (offsets, loadings))
        self.data = {name: np.array(x, float) for name, x in handler.data.items()}
        self.static = handler.static
        self.latent = [name for name in offsets if name not in self.data]

    def given(self, steps=None):
        """Every site given the first `steps` observations, as `mean + root @ white`."""
        seen = {name: ~np.isnan(x[:steps]) for name, x in self.data.items()}
        design = np.concatenate([self.loadings[n][:steps][s] for n, s in seen.items()])
        residual = np.concatenate(
            [(self.data[n] - self.offsets[n])[:steps][s] for n, s in seen.items()]
        )
        inverse = np.linalg.pinv(design)
        mean = {n: x + self.loadings[n] @ inverse @ residual for n, x in self.offsets.items()}
        root = {n: x - x @ inverse @ design for n, x in self.loadings.items()}
        return SimpleNamespace(
            mean=mean,
            root=root,
            std={name: np.linalg.norm(x, axis=-1) for name, x in root.items()},
            log_likelihood=multivariate_normal.logpdf(residual, cov=design @ design.T)
            if len(residual)
            else 0,
        )
