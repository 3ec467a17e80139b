"""Das, Duersch and Catanach, *Variational Kalman Filtering with H∞-Based Correction*: figures 4, 5.

Give a number of problems for each size, by default the paper's 32; or `scaling`, for large states.
Above 64 coefficients "Kalman" is the exact posterior from a direct solve in NumPy, not `gb.Kalman`.
"""

import resource
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan

import gbfilter as gb

KEY = jax.random.key(0)
SIZES = 2 ** np.arange(1, 10)
LARGEST_KALMAN = 64  # above this size a direct solve, which is faster, stands in for the filter
SOLVERS = {
    "Kalman": gb.Kalman(),
    "KL": gb.MeanField("kl"),
    "L²": gb.MeanField("l2"),
    "KL + H∞": gb.MeanField("kl", h_infinity=True),
    "L² + H∞": gb.MeanField("l2", h_infinity=True),
}


def regression(x, y):
    theta = numpyro.sample("theta", dist.Normal(jnp.zeros(x.shape[1]), 1.0))

    def step(_, row):
        numpyro.sample("y", dist.Normal(row[0] @ theta, 0.1**0.5), obs=row[1])
        return None, None

    scan(step, None, (x, y))


def problem(size, seed, steps=1000):
    rng = np.random.default_rng([size, seed])
    theta, x = rng.normal(size=size), rng.normal(rng.normal(size=size), 0.5**0.5, (steps, size))
    return theta, x, x @ theta + 0.1**0.5 * rng.normal(size=steps)


def scores(name, size, seed):
    theta, x, y = problem(size, seed)
    if name == "Kalman" and size > LARGEST_KALMAN:
        cov = np.linalg.inv(np.eye(size) + 10 * x.T @ x)
        mean, std = 10 * cov @ x.T @ y, np.sqrt(np.diag(cov))
    else:
        result = gb.Filter(regression, solver=SOLVERS[name]).run(KEY, x, y)
        mean, std = result.mean["theta"], result.std["theta"]
    return {
        "mean squared error": np.mean((mean - theta) ** 2),
        "worst error, in its own sd": np.max(np.abs(mean - theta) / std),
    }


def figures(runs):
    cases = [(name, size, seed) for name in SOLVERS for size in SIZES for seed in range(runs)]
    table = pd.DataFrame([scores(*case) for case in cases], pd.MultiIndex.from_tuples(cases))
    print(f"Medians of {runs} problems. Published: Kalman < L² < KL < the corrected two in squared")
    print("error; the uncorrected two far overconfident, and L² + H∞ the most cautious.")
    print(f'Above {LARGEST_KALMAN} coefficients "Kalman" is a direct solve, not gb.Kalman.')
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for ax, score in zip(axes, table, strict=True):
        low, middle, high = (
            table[score].groupby(level=[0, 1]).quantile(q).unstack(0) for q in (0.035, 0.5, 0.965)
        )
        print(f"\n{score}\n{middle[list(SOLVERS)].to_string(float_format='{:.2g}'.format)}")
        for name, marker in zip(SOLVERS, "os^vD", strict=True):
            ax.errorbar(
                SIZES,
                middle[name],
                [middle[name] - low[name], high[name] - middle[name]],
                marker=marker,
                label=f"{name} (direct solve above {LARGEST_KALMAN})" if name == "Kalman" else name,
            )
        ax.set(xscale="log", yscale="log", xlabel="dimension", ylabel=score)
    axes[0].legend()
    figure.savefig("das.png", dpi=120)
    print("\nSaved das.png")


def scaling():
    flt = gb.Filter(regression)
    for size in (10_000, 100_000):
        _, x, y = problem(size, 0, steps=200)
        flt.run(KEY, x, y)
        start = time.perf_counter()
        flt.run(KEY, x, y)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e6
        )
        print(
            f"n = {size}: {time.perf_counter() - start:.2f} s for 200 steps, {peak:.2f} GB in all"
        )


if __name__ == "__main__":
    warnings.simplefilter(
        "ignore", gb.FilterWarning
    )  # the uncorrected filters are meant to go astray
    scaling() if sys.argv[1:] == ["scaling"] else figures(int(sys.argv[1]) if sys.argv[1:] else 32)
