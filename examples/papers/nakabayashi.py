"""Nakabayashi, *Adaptive Nonlinear Kalman Filters for Non-stationary Observation Errors*.

Scores are the RMSE of the predicted mean. Name sections to run only those, as in `3.4.1 4.2`.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from gbfilter.models import lorenz96, simulate
from numpyro.contrib.control_flow import scan

import gbfilter as gb

KEY = jax.random.key(0)


def system(move, look, process_sd, start_sd):
    """The program with additive noise. A `schedule` scales `R`, and `push` is a known input."""

    def model(y, start, R, schedule=None, push=None):
        def step(x, row):
            y_t, factor, u = row
            x = numpyro.sample("x", dist.Normal(move(x) + (0 if u is None else u), process_sd))
            noise = R if factor is None else factor * R
            numpyro.sample("y", dist.MultivariateNormal(look(x), noise), obs=y_t)
            return x, None

        scan(step, numpyro.sample("x0", dist.Normal(start, start_sd)), (y, schedule, push))

    return model


def tridiagonal(size, main, above, below):
    return main * np.eye(size) + above * np.eye(size, k=1) + below * np.eye(size, k=-1)


def rmse(result, truth):
    return np.sqrt(np.mean((result.predicted_mean["x"] - truth) ** 2))


def show(title, rows):
    print(
        f"\n{title}\n{pd.DataFrame(rows, ['published', 'ours']).T.round(3).to_string()}", flush=True
    )


def errors(rng, R, schedule):
    return np.sqrt(schedule)[:, None] * rng.multivariate_normal(np.zeros(len(R)), R, len(schedule))


def doubling(steps):
    return np.repeat([1.0, 2.0], steps // 2)


def linear_system():
    F, S, schedule = tridiagonal(10, 0.3, 0.6, 0.1), tridiagonal(10, 2, 0.8, 0.8), doubling(2000)
    model, start, scores = (
        system(lambda x: F @ x, lambda x: x, 0.1**0.5, 10**0.5),
        np.full(10, 10.0),
        [],
    )
    plain = gb.Filter(model, solver=gb.ESRF(32))
    learning = gb.Filter(
        model, solver=gb.ESRF(32), noise=gb.AdaptiveCovariance(200, initial_memory=100)
    )
    for seed in range(8):
        rng, key, x = np.random.default_rng(seed), jax.random.key(seed), start
        truth = np.array([x := F @ x + 0.1**0.5 * rng.normal(size=10) for _ in schedule])
        y = truth + errors(rng, S, schedule)
        results = (
            plain.run(key, y, start, S),
            learning.run(key, y, start, 5 * np.eye(10)),
            plain.run(key, y, start, S, schedule),
        )
        scores.append([rmse(result, truth) for result in results])
    rows = zip((0.492, np.nan, 0.483), np.mean(scores, axis=0), strict=True)
    show(
        "§3.4.1 (published: VBEnKF between the oracles)",
        dict(zip(("Oracle1", "VBEnKF", "Oracle2"), rows, strict=True)),
    )


def lorenz96_flow(x):
    def tendency(x):
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    def advance(_, x):
        k1 = tendency(x)
        k2 = tendency(x + 0.0025 * k1)
        k3 = tendency(x + 0.0025 * k2)
        return x + 0.005 / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + 0.005 * k3))

    return jax.lax.fori_loop(0, 10, advance, x)


RING = system(lorenz96_flow, lambda x: x[::2], 0.1, 10**0.5)
SENSORS, S0, FIVE = np.arange(0, 40, 2), tridiagonal(20, 2, 0.8, 0.8), 5 * np.eye(20)
ENSEMBLE = gb.ESRF(32, localization=gb.GaspariCohn(4, None, SENSORS, period=40))


def vbenkf(memory=200):
    """The taper on R has half-width 8: at 4 it damps the true correlation."""
    noise = gb.AdaptiveCovariance(memory, gb.GaspariCohn(8, None, SENSORS, period=40), 100)
    return gb.Filter(RING, solver=ENSEMBLE, noise=noise, keep="x")


def ring_data(R, schedule):
    path = simulate(lorenz96, jax.random.key(1), 500 + len(schedule), dt=0.005, substeps=10)["x"]
    return path[499], path[500:], path[500:, ::2] + errors(np.random.default_rng(0), R, schedule)


def table_3_1():
    schedule, oracle, rows = doubling(4000), gb.Filter(RING, solver=ENSEMBLE), {}
    for name, S, published in (
        ("Sa", np.eye(20), (0.548, 0.532, 0.538)),
        ("Sb", np.diag(np.tile([1.0, 2.0], 10)), (0.636, 0.621, 0.629)),
        ("Sc", S0, (0.603, 0.585, 0.599)),
    ):
        start, truth, y = ring_data(S, schedule)
        results = (
            oracle.run(KEY, y, start, S),
            oracle.run(KEY, y, start, S, schedule),
            vbenkf().run(KEY, y, start, FIVE),
        )
        for method, figure, result in zip(
            ("Oracle1", "Oracle2", "VBEnKF"), published, results, strict=True
        ):
            rows[name, method] = figure, rmse(result, truth)
    show("Table 3.1", rows)


def table_3_3(steps=12_000):
    gross, rows = np.random.default_rng(1).random(steps) < 0.01, {}
    for name, published in (
        ("large variance", (0.880, 0.580, 78.7)),
        ("constant", (0.589, 0.542, 51.6)),
    ):
        start, truth, y = ring_data(S0, np.where(gross & (name != "constant"), 100.0, 1.0))
        y[gross & (name == "constant")] = 10
        learned = vbenkf().run(KEY, y, start, FIVE)
        rows[name, "Oracle"] = (
            published[0],
            rmse(gb.Filter(RING, solver=ENSEMBLE).run(KEY, y, start, S0), truth),
        )
        rows[name, "VBEnKF"] = published[1], rmse(learned, truth)
        rows[name, "tr R"] = published[2], np.trace(learned.diagnostics["observation_cov"].mean(0))
    show(f"Table 3.3, on {steps:,} of its 100,000 steps", rows)


def table_3_5():
    rows, memories = {}, (100, 200, 400, 1000)
    for name, schedule, R, published in (
        ("(i)", np.ones(4000), FIVE, (200, -35.081)),
        ("(ii)", doubling(4000), FIVE, (200, -38.542)),
        ("(iii)", np.ones(4000), S0, (1000, -34.900)),
        ("(iv)", doubling(4000), S0, (200, -38.382)),
    ):
        start, _, y = ring_data(S0, schedule)
        scores = [vbenkf(memory).log_likelihood(KEY, y, start, R) / len(y) for memory in memories]
        rows[name, "memory"] = published[0], memories[np.argmax(scores)]
        rows[name, "log likelihood"] = published[1], max(scores)
    show(f"Table 3.5, choosing from {memories}", rows)


def against_particles():
    def model(y):
        x = numpyro.sample("x0", dist.Normal(0.0, 10**0.5))

        def step(_, y_t):
            numpyro.sample("y", dist.Normal(numpyro.deterministic("x", x), 10**0.5), obs=y_t)
            return None, None

        scan(step, None, y)

    ys, rows = np.random.default_rng(0).normal(5, 5**0.5, (20, 100)), {}
    noise = gb.AdaptiveCovariance(np.inf, initial_memory=6.1)
    for name, solver, published in (
        ("particles", gb.ParticleFilter(20_000), 0.302),
        ("VBEnKF", gb.ESRF(32), 0.331),
    ):
        results = [gb.Filter(model, solver=solver, noise=noise).run(KEY, y) for y in ys]
        scores = [np.sqrt(np.mean((result.mean["x"] - 5) ** 2)) for result in results]
        rows[name, "RMSE"] = published, np.mean(scores)
        rows[name, "RMSE, least"] = np.nan, min(scores)
        rows[name, "RMSE, most"] = np.nan, max(scores)
        rows[name, "last R"] = 5, np.mean([r.diagnostics["observation_cov"][-1] for r in results])
    rows["VBEnKF / particles", "RMSE"] = tuple(
        np.divide(rows["VBEnKF", "RMSE"], rows["particles", "RMSE"])
    )
    show("§3.4.5, filtered mean (published: one data set; ours: the mean of 20)", rows)


def mackey_glass(x):
    return jnp.append(0.9 * x[0] + 0.2 * x[-1] / (1 + x[-1] ** 10), x[:-1])


def lorenz63(x):
    for _ in range(10):
        x += 0.01 * jnp.stack(
            [10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]]
        )
    return x


def table_4_2(runs=256, steps=200):
    rows = {}
    for name, size, move, look, sd, published in (
        (
            "5DLS",
            5,
            lambda x: 0.9 * x,
            lambda x: x,
            0.1,
            [(0.212, 0.212), (0.271, 0.217), (1.010, 0.218)],
        ),
        (
            "Mackey-Glass",
            17,
            mackey_glass,
            lambda x: 10 * x[:1],
            0.01,
            [(0.042, 0.042), (0.066, 0.050), (0.451, 0.063)],
        ),
        (
            "Lorenz63",
            3,
            lorenz63,
            lambda x: x,
            0.1,
            [(0.513, 0.514), (1.190, 0.800), (9.612, 0.835)],
        ),
    ):
        rng, model, advance = (
            np.random.default_rng(0),
            system(move, look, sd, 1.0),
            jax.jit(jax.vmap(move)),
        )
        pushes = (
            (name == "5DLS")
            * (rng.random((steps, runs, 1)) < 0.2)
            * rng.normal(0, 5, (steps, runs, size))
        )
        x = starts = rng.normal(size=(runs, size))
        truth = np.stack(
            [x := advance(x) + push + sd * rng.normal(size=x.shape) for push in pushes], axis=1
        )
        clean = np.apply_along_axis(look, -1, truth)
        noise, gross = rng.normal(size=clean.shape), rng.random((runs, steps, 1)) < 0.3
        data = {
            "None": clean + noise,
            "16R": clean + np.where(gross, 4, 1) * noise,
            "Const10": np.where(gross, 10, clean + noise),
        }
        for (outliers, ys), figures in zip(data.items(), published, strict=True):
            for method, rule, figure in zip(
                ("UKF", "proposed"), (None, gb.SwitchingOutliers()), figures, strict=True
            ):
                flt, R = gb.Filter(model, solver=gb.UKF(), noise=rule), np.eye(clean.shape[-1])
                scores = [
                    rmse(flt.run(KEY, ys[i], starts[i], R, push=pushes[:, i]), truth[i])
                    for i in range(runs)
                ]
                rows[name, outliers, method] = figure, np.median(scores)
                if (name, outliers) == (
                    "Mackey-Glass",
                    "Const10",
                ):  # a reading of 10 is far only from −9
                    for sign in (1, -1):
                        side = np.sign(truth[:, -1, 0]) == sign
                        rows[name, f"{outliers}, sign {sign:+}", method] = (
                            np.nan,
                            np.median(np.array(scores)[side]),
                        )
    show(f"Table 4.2, the median of {runs} runs", rows)


SECTIONS = {
    "3.4.1": linear_system,
    "3.1": table_3_1,
    "3.3": table_3_3,
    "3.5": table_3_5,
    "3.4.5": against_particles,
    "4.2": table_4_2,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", gb.FilterWarning)  # the baselines are meant to go astray
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
