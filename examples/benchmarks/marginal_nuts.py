"""Effective draws a second on a 1,000-step local level, compilation included.

The argument is the level's true drift, beside observation noise of 1.
"""

import sys
import time
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
from gbfilter.models import local_level, simulate
from numpyro import diagnostics, infer

import gbfilter as gb

jax.config.update("jax_num_cpu_devices", 4)  # so that NumPyro's chains use every core too
KEY = jax.random.key(0)
MODEL = partial(local_level, drift=dist.HalfNormal(1.0), noise=dist.HalfNormal(2.0))


def ours(y):
    return gb.MCMC(MODEL, progress_bar=False).run(KEY, y).posterior


def numpyros(y):
    settings = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4}
    mcmc = infer.MCMC(infer.NUTS(MODEL), **settings, chain_method="parallel", progress_bar=False)
    mcmc.run(KEY, y)
    return mcmc.get_samples(group_by_chain=True)


def rate(sampler, y):
    began = time.perf_counter()
    draws = sampler(y)
    effective = min(
        diagnostics.effective_sample_size(np.array(draws[n])) for n in ("drift", "noise")
    )
    seconds = time.perf_counter() - began
    print(f"{sampler.__name__:9} {effective:5.0f} effective draws in {seconds:.0f} s", flush=True)
    return effective / seconds


if __name__ == "__main__":
    drift = float(sys.argv[1]) if sys.argv[1:] else 0.3
    y = simulate(local_level, KEY, 1000, drift=drift)["y"]
    print(f"ratio     {rate(ours, y) / rate(numpyros, y):5.0f}")
