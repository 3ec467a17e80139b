"""DAPPER's Lorenz benchmarks, and Lorenz-96 with bad sensors.

The score is the mean over time, after burn-in, of each analysis's RMSE; here averaged over 5 runs.
"""

import jax
import numpy as np
import pandas as pd
from gbfilter.models import lorenz63, lorenz96, simulate

import gbfilter as gb

CYCLES, RUNS = 1000, 5
BURN_IN = {lorenz96: 400, lorenz63: 64}
LETKF = gb.LETKF(10, 1.04, gb.GaspariCohn(7.3, period=40))
BENCHMARKS = [
    (lorenz96, gb.ESRF(24, 1.02), 0.18),
    (lorenz96, gb.EnKF(40, 1.06), 0.22),
    (lorenz96, LETKF, 0.21),
    (lorenz63, gb.EnKF(100, 1.01), 0.56),
]


def score(model, solver, divergence="kl", smooth=False, **contamination):
    flt, scores = gb.Filter(model, solver=solver, divergence=divergence), []
    for seed in range(RUNS):
        data_key, filter_key = jax.random.split(jax.random.key(seed))
        truth = simulate(model, data_key, CYCLES, **contamination)
        error = (flt.smooth if smooth else flt.run)(filter_key, truth["y"]).mean["x"] - truth["x"]
        scores.append(np.sqrt(np.mean(error**2, axis=1))[BURN_IN[model] :].mean())
    return np.mean(scores)


def main():
    rows = {
        (model.__name__, str(solver)): {
            "DAPPER": published,
            "ours": score(model, solver),
            "ours, smoothed": score(model, solver, smooth=True),
        }
        for model, solver, published in BENCHMARKS
    }
    print(pd.DataFrame(rows).T.round(3).to_string())

    print("\nLETKF on Lorenz-96, with 5% of single entries given errors of sd 10:")
    bad = {"outliers": 0.05, "outlier_scale": 10.0, "per_entry": True}
    rows = {
        str(choice): {
            "clean": score(lorenz96, LETKF, choice),
            "bad": score(lorenz96, LETKF, choice, **bad),
        }
        for choice in ("kl", "robust", "wolf", "dsm", gb.DSM(2, 0.99, per_entry=False))
    }
    print(pd.DataFrame(rows).T.round(3).to_string())


if __name__ == "__main__":
    main()
