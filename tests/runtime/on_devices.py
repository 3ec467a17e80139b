"""Run by test_devices.py: save some answers, as one of several processes if given an address."""

import sys
from functools import partial

import jax

if __name__ == "__main__":
    path, *cluster = sys.argv[1:]
    if cluster:
        jax.distributed.initialize(
            cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0]
        )

    import numpy as np
    import numpyro.distributions as dist

    import gbfilter as gb

    key, ys, model = (
        jax.random.key(0),
        np.random.default_rng(0).normal(size=(5, 6)),
        gb.models.local_level,
    )
    answers = {
        "series": gb.Filter(model).run_many(key, ys).mean["level"],
        "members": gb.Filter(model, solver=gb.EnKF(100_000)).run(key, ys[0]).mean["level"],
        "reference": gb.Filter(model).reference(key, ys[0], num_chains=3).mean["level"],
        "chains": gb.MCMC(partial(model, drift=dist.HalfNormal()), 5, 3, 3)
        .run(key, ys[0])
        .posterior["drift"],
        "one chain": gb.MCMC(partial(model, drift=dist.HalfNormal()), 5, 3, 1)
        .run(key, ys[0])
        .posterior["drift"],
    }
    np.savez(path, devices=jax.device_count(), **answers)
