"""Satoh, *Resilient estimation of state and time-varying parameters by particle filter* (2025)."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from gbfilter.models import forced_lorenz96, simulate
from numpyro.contrib.control_flow import scan
from scipy.linalg import solve_discrete_are

import gbfilter as gb

KEY, SIZE = jax.random.key(0), 1000
# Table 4.1: the mean of √α in the linear case, and in Lorenz-96 before and after the jump.
PUBLISHED = {
    "fixed": (1.02, 1.22, 1.32),
    "branch": (0.960, 0.891, 0.924),
    "bias": (1.01, 1.06, 1.09),
}


def linear(y):
    def step(carry, y_t):
        theta = numpyro.sample("theta", dist.Normal(carry[1], 0.2))
        x = numpyro.sample("x", dist.Normal(carry[0] + 0.1 * theta, 0.2))
        numpyro.sample("y", dist.Normal(x, 0.1), obs=y_t)
        return (x, theta), None

    x0 = numpyro.sample("x0", dist.Normal(jnp.zeros(SIZE), 1.0))
    scan(step, (x0, numpyro.sample("theta0", dist.Normal(0.0, 0.001**0.5))), y)


def riccati_variance():
    """The parameter acts only on the entries' mean; every other direction is a random walk."""
    F = np.array([[1, 0.1 * SIZE**0.5], [0, 1]])
    ahead = solve_discrete_are(F.T, np.eye(2, 1), 0.04 * F @ F.T, 0.01)[0, 0]
    return (1 / (1 / ahead + 100) + (SIZE - 1) * 0.02 * (2**0.5 - 1)) / SIZE


def main():
    rng = np.random.default_rng(0)
    y = (
        rng.normal(size=SIZE)
        + rng.normal(0, 0.2, (1000, SIZE)).cumsum(0)
        + rng.normal(0, 0.1, (1000, SIZE))
    )
    theta = np.repeat([1.0, 1.3], [200, 1300])[:, None] * np.ones(3)
    start = simulate(forced_lorenz96, KEY, 200, theta=theta[:200])["x"][-1]
    truth = simulate(forced_lorenz96, jax.random.key(1), 1500, theta=theta, start=start)
    seen = np.arange(1500) % 4 == 3
    readings = np.where(seen[:, None], truth["y"], np.nan)

    def chaotic(solver, correlated=True):
        flt, began = (
            gb.Filter(forced_lorenz96, solver=solver, keep=["x", "theta"]),
            time.perf_counter(),
        )
        return flt.run(
            KEY, readings, start=start, correlated=correlated
        ), time.perf_counter() - began

    rows, runs = {}, {}
    for method, published in PUBLISHED.items():
        result = gb.Filter(linear, solver=gb.IEWPF(20, method), keep="x").run(KEY, y)
        runs[f"nudged, {method}"] = chaotic(gb.IEWPF(20, method, nudge="theta"))
        scales = np.where(seen, runs[f"nudged, {method}"][0].diagnostics["scale"], np.nan)
        ours = (
            result.diagnostics["scale"][20:].mean(),
            np.nanmean(scales[20:200]),
            np.nanmean(scales[200:]),
        )
        for case, figure, found in zip(("linear", "before", "after"), published, ours, strict=True):
            rows[method, f"√α, {case}"] = figure, found
        rows[method, "variance / Riccati"] = (
            1,
            np.mean(result.std["x"][20:] ** 2) / riccati_variance(),
        )
    print(pd.DataFrame(rows, ["published", "ours"]).T.round(3).to_string())

    runs["not nudged"], runs["plain augmentation"] = chaotic(gb.IEWPF()), chaotic(gb.IEWPF(), False)
    rows = {
        name: {
            "RMSE of θ": np.sqrt(np.mean((result.mean["theta"] - theta)[100:] ** 2)),
            "RMSE of x": np.sqrt(np.mean((result.mean["x"] - truth["x"])[100:] ** 2)),
            **dict(zip(("last θ₀", "θ₁", "θ₂"), result.mean["theta"][-100:].mean(0), strict=True)),
            "seconds": seconds,
        }
        for name, (result, seconds) in runs.items()
    }
    print("\nLorenz-96. Published: nudged beats not nudged, which beats plain augmentation.")
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.FilterWarning)  # plain augmentation is meant to go astray
    main()
