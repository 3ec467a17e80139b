"""The Nile's yearly flow, as recorded and with four readings corrupted: Kalman beside robust."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan
from statsmodels.datasets import nile

import gbfilter as gb


def local_level(flow):
    def step(level, reading):
        level = numpyro.sample("level", dist.Normal(level, 38.3))
        numpyro.sample("flow", dist.Normal(level, 122.9), obs=reading)
        return level, None

    scan(step, numpyro.sample("start", dist.Normal(1000.0, 1000.0)), flow)


def main():
    recorded = nile.load_pandas().data.astype({"year": int}).set_index("year")["volume"]
    corrupted = recorded.copy()
    corrupted.loc[[1885, 1920, 1921, 1950]] = [2600, 0, 0, 2400]

    key = jax.random.key(0)
    filters = {
        "Kalman": gb.Filter(local_level),
        "robust": gb.Filter(local_level, divergence="robust"),
    }
    filters["robust"].explain(corrupted)
    baseline = filters["Kalman"].run(key, recorded).mean["level"]

    figure, axes = plt.subplots(
        2, 2, figsize=(11, 6), sharex=True, sharey="row", layout="constrained"
    )
    rows = {}
    for panels, (data, flow) in zip(
        axes, {"recorded": recorded, "corrupted": corrupted}.items(), strict=True
    ):
        for ax, (name, flt) in zip(panels, filters.items(), strict=True):
            result = flt.run(key, flow)
            result.plot(ax=ax).set_title(f"{name} filter, {data} data")
            change = np.abs(result.mean["level"] - baseline)
            rows[data, name] = {
                "mean change": change.mean(),
                "largest change": change.max(),
                "distrusted years": result.time[result.diagnostics["weight"] < 0.5].tolist(),
            }

    print("\nHow far the level moves from Kalman's on the recorded data:\n")
    print(pd.DataFrame.from_dict(rows, orient="index").round(1).to_string())
    figure.savefig("quickstart.png", dpi=120)
    print("\nSaved quickstart.png")


if __name__ == "__main__":
    main()
