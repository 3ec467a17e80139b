"""The tracking experiment of the DSM poster (the method of Reimann and Reich, arXiv:2605.26881).

The poster gives two pictures and neither settings nor scores: Kalman's track jumps at each outlier,
and DSM's does not. This draws the same pair, and scores every solver that the poster describes.
"""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from gbfilter.models import constant_velocity, simulate

import gbfilter as gb

RUNS = 20
CONTAMINATION = {"outliers": 0.1, "outlier_scale": 100.0}


def main():
    warnings.simplefilter("ignore", gb.FilterWarning)  # the ordinary filters are meant to go astray
    keys = jax.random.split(jax.random.key(0), (RUNS, 2))
    truths = [simulate(constant_velocity, key, 200, **CONTAMINATION) for key in keys[:, 0]]

    def tracks(solver, divergence):
        flt = gb.Filter(constant_velocity, solver=solver, divergence=divergence)
        return [
            flt.run(key, truth["y"]).mean["x"]
            for key, truth in zip(keys[:, 1], truths, strict=True)
        ]

    def rmse(solver, divergence):
        errors = np.array(tracks(solver, divergence)) - [truth["x"] for truth in truths]
        return np.sqrt(np.mean(errors[..., :2] ** 2))

    solvers = [gb.Kalman(), gb.EnKF(100), gb.ESRF(100), gb.LETKF(100)]
    rows = {str(s): {name: rmse(s, name) for name in ("kl", "dsm", "robust")} for s in solvers}
    print("Position RMSE. Published: DSM far ahead of the ordinary filter, with no figure given.")
    print(pd.DataFrame(rows).T.round(2).to_string())

    figure, axes = plt.subplots(
        1, 2, figsize=(10, 4.5), sharex=True, sharey=True, layout="constrained"
    )
    for ax, name in zip(axes, ("kl", "dsm"), strict=True):
        ax.plot(*truths[0]["y"].T, ".", color="0.6", label="measured")
        ax.plot(*truths[0]["x"][:, :2].T, color="black", label="true")
        ax.plot(*tracks(gb.Kalman(), name)[0][:, :2].T, color="#0072B2", label="estimated")
        ax.set(title=f'divergence="{name}"', xlabel="east", ylabel="north")
    axes[0].legend()
    figure.savefig("dsm_poster.png", dpi=120)
    print("Saved dsm_poster.png")


if __name__ == "__main__":
    main()
