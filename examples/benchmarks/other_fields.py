"""A Gaussian process beside tinygp, and a fit with particles beside pypomp."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from timing import KEY, apart, once, report, timed

import gbfilter as gb

BOUNDS = {"growth": (2.0, 5.0), "spread": (0.05, 1.0), "effort": (5.0, 20.0)}


def gaussian_process():
    import tinygp

    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 10_000, 100_000))
    y = np.sin(times) + 0.3 * rng.normal(size=len(times))

    def ours(params, y, times):
        return gb.Filter(gb.models.matern, params=params).log_likelihood(KEY, y, times)

    def peer(params, y, times):
        kernel = tinygp.kernels.quasisep.Matern32(params["length_scale"], params["amplitude"])
        process = tinygp.GaussianProcess(
            kernel, times, diag=params["noise"] ** 2, assume_sorted=True
        )
        return process.log_probability(y)

    params = {"amplitude": 1.3, "length_scale": 2.0, "noise": 0.3}
    for job, transform in (("likelihood", lambda fn: fn), ("gradient", jax.value_and_grad)):
        calls = (partial(jax.jit(transform(fn)), params, y, times) for fn in (ours, peer))
        found, theirs = (timed(lambda call=call: jax.tree.leaves(call())) for call in calls)
        report(f"Matérn {job}, 100,000 points", found, {"tinygp": theirs}, rtol=1e-6)


def ricker(y=None, steps=None):
    growth, spread, effort = (numpyro.sample(k, dist.Uniform(*x)) for k, x in BOUNDS.items())

    def year(size, y_t):
        size = numpyro.sample("size", dist.LogNormal(jnp.log(size) + growth - size, spread))
        numpyro.sample("y", dist.Poisson(effort * size), obs=y_t)
        return size, None

    scan(year, 7.0, y, length=steps)


def particle_fit():
    truth = {"growth": 3.8, "spread": 0.3, "effort": 10.0}
    y = np.asarray(
        gb.models.simulate(numpyro.handlers.condition(ricker, truth), KEY, 50)["y"], float
    )
    ours = once(lambda: [*map(gb.MAP(ricker, use_prior=False).run(KEY, y).get, BOUNDS)])
    low, high = zip(*BOUNDS.values(), strict=True)
    peer = apart("if2", y=y, low=low, high=high)
    report("first MAP, Ricker map", ours, {"pypomp": peer._replace(answer=None)})
    for name, found in (("gbfilter", ours), ("pypomp", peer)):
        params = dict(zip(BOUNDS, found.answer, strict=True))
        judge = gb.Filter(ricker, solver=gb.ParticleFilter(200_000), params=params)
        print(f"The log likelihood at {name}'s estimate: {judge.log_likelihood(KEY, y):.2f}")
