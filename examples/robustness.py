"""What each divergence costs on clean data, and saves on contaminated data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan

import gbfilter as gb

STEPS = 20_000


def random_walk(y, outliers=False):
    def step(x, y_t):
        x = numpyro.sample("x", dist.Normal(x, 0.3))
        which = dist.Categorical(jnp.array([0.9, 0.1]))
        mixture = dist.MixtureSameFamily(which, dist.Normal(x, jnp.array([1.0, 30.0])))
        numpyro.sample("y", mixture if outliers else dist.Normal(x, 1.0), obs=y_t)
        return x, None

    scan(step, 0.0, y)


def main():
    rng, key = np.random.default_rng(0), jax.random.key(0)
    truth = 0.3 * rng.normal(size=STEPS).cumsum()
    clean = truth + rng.normal(size=STEPS)
    dirty = np.where(rng.random(STEPS) < 0.1, truth + 30 * rng.normal(size=STEPS), clean)

    def scores(label, result):
        error = result.mean["x"] - truth
        return {
            f"{label} RMSE": np.sqrt(np.mean(error**2)),
            f"{label} cover": np.mean(np.abs(error) < 1.645 * result.std["x"]),
        }

    rows = {}
    for name in ("kl", "robust", "dsm", "wolf", "beta"):
        flt = gb.Filter(random_walk, divergence=name)
        rows[name] = scores("clean", flt.run(key, clean)) | scores("dirty", flt.run(key, dirty))
    rows["all-knowing"] = scores("dirty", gb.Filter(random_walk).run(key, dirty, outliers=True))
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
