"""Time and memory at ten times the steps, particles and series; and one reading of a stream."""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from gbfilter.models import local_level, stochastic_volatility
from timing import KEY, timed

import gbfilter as gb


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def steps(count):
    return partial(gb.Filter(local_level, divergence="robust").run, KEY, noise(count))


def vectorised_steps(count):
    def model(y):
        level = numpyro.sample("level", dist.GaussianRandomWalk(0.3, len(y)))
        drift = jnp.cumsum(numpyro.sample("shocks", dist.Normal(0.0, 0.01).expand([len(y)])))
        numpyro.sample("y", dist.Normal(level + drift, 1.0), obs=y)

    return partial(gb.Filter(model).smooth, KEY, noise(count))


def particles(count):
    flt = gb.Filter(stochastic_volatility, solver=gb.ParticleFilter(count))
    return partial(flt.run, KEY, 0.6 * noise(30))


def series(count):
    return partial(gb.Filter(local_level, divergence="robust").run_many, KEY, noise(count, 1000))


def peak_bytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measure(job, count):
    call = job(count)
    return timed(lambda: call().log_likelihood).seconds, peak_bytes()


def in_fresh_process(*args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *args).result()


def one_reading():
    flt = gb.Filter(local_level, divergence="robust")
    state, reading = flt.run(KEY, noise(5)).state, noise(1)
    return timed(lambda: [flt.resume(state, reading).log_likelihood for _ in range(100)]).seconds


if __name__ == "__main__":
    print("| growing | from | seconds | ratio | extra MB | ratio |\n|---|---|---|---|---|---|")
    for job, size in (
        (steps, 1_000_000),
        (vectorised_steps, 200_000),
        (particles, 500_000),
        (series, 4000),
    ):
        # The memory is what a run takes beyond one that is too small to need any.
        (_, base), *runs = (
            in_fresh_process(job, count) for count in (size // 100, size, 10 * size)
        )
        (short, long), (less, more) = np.transpose(runs) - [[0], [base]]
        print(
            f"| {job.__name__.replace('_', ' ')} | {size:,} | {short:.2f} → {long:.2f} "
            f"| {long / short:.1f} | {less / 1e6:,.0f} → {more / 1e6:,.0f} | {more / less:.1f} |",
            flush=True,
        )
    print(f"\nOne reading of a stream: {10 * one_reading():.2f} ms")
