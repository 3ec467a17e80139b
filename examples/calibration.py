"""How often each kind of interval holds the truth, on simulated series."""

import warnings
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
from scipy.signal import lfilter

import gbfilter as gb

KEY = jax.random.key(0)
FITTED = partial(gb.models.local_level, drift=dist.HalfNormal(2.0), noise=dist.HalfNormal(5.0))
KNOWN = partial(gb.models.local_level, drift=0.3, noise=1.0)


def walk(rng, steps, outliers=0.0, shifts=0.0):
    def now_and_then(size, rate):
        return size * rng.normal(size=steps) * (rng.random(steps) < rate)

    level = np.cumsum(0.3 * rng.normal(size=steps) + now_and_then(20, shifts))
    return level + rng.normal(size=steps) + now_and_then(30, outliers)


def row(what, stated, cover):
    print(f"| {what} | {stated:.0%} | {cover:.1%} |", flush=True)


def robust_fits(rng):
    fit = gb.MAP(gb.Filter(FITTED, divergence="robust"))
    for outliers in (0.0, 0.1):
        tables = [fit.run(KEY, walk(rng, 500, outliers)).summary() for _ in range(400)]
        for name, truth in KNOWN.keywords.items():
            inside = [x.loc[name, "lower"] < truth < x.loc[name, "upper"] for x in tables]
            row(f"a robust fit's `{name}`, with {outliers:.0%} outliers", 0.95, np.mean(inside))


def short_series(rng):
    model, known, allowed = partial(gb.models.sarimax, order=(1, 0, 0)), [], []
    for _ in range(300):
        past, future = np.split(lfilter([1], [1, -0.8], rng.normal(size=100))[-20:], [15])
        estimate = gb.MAP(model).run(KEY, past)
        for found, ahead in (
            (known, gb.Filter(model, params=estimate).forecast(KEY, 5, past)),
            (allowed, gb.MAP(model).forecast(KEY, 5, estimate, past)),
        ):
            low, high = ahead.quantile("y", [0.05, 0.95])
            found.append((low < future) & (future < high))
    row("an AR(1) from 15 points, by `Filter.forecast`", 0.9, np.mean(known))
    row("the same, by `MAP.forecast`", 0.9, np.mean(allowed))


def backtests(rng):
    y, flt = walk(rng, 4000, outliers=0.08, shifts=0.01), gb.Filter(KNOWN, noise=gb.Anomalies())
    cover = flt.backtest(KEY, 10, y).scores(skip=500)["cover"]
    for horizon in (1, 10):
        row(f"a forecast under `Anomalies`, {horizon} ahead", 0.9, cover[horizon])
    counts = gb.models.simulate(gb.models.poisson_level, KEY, 300)["y"]
    flt = gb.Filter(gb.models.poisson_level, solver=gb.Laplace())
    row(
        "a forecast of counts, 1 ahead",
        0.9,
        flt.backtest(KEY, 1, counts).scores(skip=10)["cover"][1],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.FilterWarning)
    print("| interval | stated | holds |\n|---|---|---|")
    for job in (robust_fits, short_series, backtests):
        job(np.random.default_rng(0))
