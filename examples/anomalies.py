"""How near `Anomalies` comes to a Kalman filter that is told where every anomaly is."""

import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.contrib.control_flow import scan

import gbfilter as gb

STEPS, DRIFT, JUMP, ERROR = 10_000, 0.1, 20.0, 30.0
# The chance at each step of an outlier, of a burst of five and of a shift.
SCENARIOS = {
    "clean": (0, 0, 0),
    "10% outliers": (0.1, 0, 0),
    "2% bursts of five": (0, 0.02, 0),
    "0.5% shifts": (0, 0, 0.005),
    "all three": (0.05, 0.01, 0.005),
}


def walk(y, drift):
    def step(level, row):
        level = numpyro.sample("level", dist.Normal(level, row[1]))
        numpyro.sample("y", dist.Normal(level, 1.0), obs=row[0])
        return level, None

    scan(step, 0.0, (y, drift))


def simulate(rng, rates):
    outlier, burst, shift = rng.random((3, STEPS)) < np.array(rates)[:, None]
    drift = np.hypot(DRIFT, JUMP * shift)
    offsets = np.convolve(burst * rng.normal(size=STEPS), np.ones(5))[:STEPS]
    errors = ERROR * (outlier * rng.normal(size=STEPS) + offsets)
    level = np.cumsum(drift * rng.normal(size=STEPS))
    return level, level + rng.normal(size=STEPS) + errors, errors != 0, drift


def main():
    warnings.simplefilter("ignore", gb.FilterWarning)  # "robust" says that it loses track
    rng, key, usual = np.random.default_rng(0), jax.random.key(0), np.full(STEPS, DRIFT)
    filters = {
        "Kalman": gb.Filter(walk),
        "robust": gb.Filter(walk, divergence="robust"),
        "Anomalies": gb.Filter(walk, noise=gb.Anomalies()),
    }
    table = {}
    for name, rates in SCENARIOS.items():
        level, y, wrong, drift = simulate(rng, rates)
        for method in ("run", "smooth"):
            told = getattr(filters["Kalman"], method)(key, np.where(wrong, np.nan, y), drift)
            for label, flt in filters.items():
                found = getattr(flt, method)(key, y, usual)
                error, least = (np.abs(x.mean["level"] - level).mean() for x in (found, told))
                table.setdefault((method, label), {})[name] = error / least
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    main()
