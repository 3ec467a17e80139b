"""Effective draws a second beside NumPyro's NUTS, compilation included.

The argument is the true drift of a 1,000-step local level with noise of 1; or `poisson`, for a
500-step Poisson level with a drift of 0.05; or `volatility` and a file with a return on each line.
"""

import sys
import time
from functools import partial

import arviz  # noqa: F401  # imports are not timed
import jax
import numpy as np
import numpyro.distributions as dist
from gbfilter.models import local_level, poisson_level, simulate, stochastic_volatility
from numpyro import diagnostics, infer

import gbfilter as gb

jax.config.update("jax_num_cpu_devices", 4)  # so that NumPyro's chains use every core too
KEY = jax.random.key(0)


def problem(name="0.3", file=None):
    """A model, its data and the names of its parameters."""
    if name == "poisson":
        model = partial(poisson_level, drift=dist.HalfNormal(1.0))
        return model, simulate(poisson_level, KEY, 500, start=2.0, start_scale=0.01)["y"], ["drift"]
    if name == "volatility":
        priors = {"persistence": dist.Uniform(-1.0, 1.0), "drift": dist.HalfNormal(1.0)}
        returns = np.loadtxt(file)
        return partial(stochastic_volatility, **priors), returns - returns.mean(), list(priors)
    model = partial(local_level, drift=dist.HalfNormal(1.0), noise=dist.HalfNormal(2.0))
    return model, simulate(local_level, KEY, 1000, drift=float(name))["y"], ["drift", "noise"]


def ours(model, y):
    return gb.MCMC(model, progress_bar=False).run(KEY, y).posterior


def numpyros(model, y):
    settings = {"num_warmup": 500, "num_samples": 1000, "num_chains": 4}
    mcmc = infer.MCMC(infer.NUTS(model), **settings, chain_method="parallel", progress_bar=False)
    mcmc.run(KEY, y)
    return mcmc.get_samples(group_by_chain=True)


def rate(sampler, model, y, names):
    began = time.perf_counter()
    draws = sampler(model, y)
    effective = min(diagnostics.effective_sample_size(np.array(draws[n])) for n in names)
    seconds = time.perf_counter() - began
    print(f"{sampler.__name__:9} {effective:5.0f} effective draws in {seconds:.0f} s", flush=True)
    return effective / seconds


if __name__ == "__main__":
    chosen = problem(*sys.argv[1:])
    print(f"ratio     {rate(ours, *chosen) / rate(numpyros, *chosen):5.1f}")
