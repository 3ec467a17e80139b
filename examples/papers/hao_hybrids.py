"""Hao, *Novel Computational Methods for State Space Filtering* (2023), tables 3.1 and 3.2.

Each hybrid's `ess_fraction` is chosen on one set of simulated runs, and every filter is scored on
another. Name models or filters to run only those, as in `growth henon EnKF PSMF-L`.
"""

import sys
from dataclasses import replace
from functools import cache, partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from gbfilter.models import growth, henon, simulate, turning_target
from numpyro.contrib.control_flow import scan
from numpyro.primitives import Messenger

import gbfilter as gb

KEY, SIZES = jax.random.key(0), (200, 600)
TUNING_SEED, SCORING_SEED = 1, 2
OFFSETS = 0.02 * np.sinh(np.linspace(-8, 8, 48))
FILTERS = {
    "PF": gb.ParticleFilter(resample_below=1, proposal="bootstrap", jitter=0.2),
    "EnKF": gb.EnKF(),
    "ESRF": gb.ESRF(),
    "SMF-L": gb.SMF(),
    "SMF-NL": gb.SMF(num_rbfs=2),
    "SIR-ESRF": gb.SIRESRF(),
    "GMM-EnKF": gb.GMMEnKF(),
    "PSMF-L": gb.PSMF(),
    "PSMF-NL": gb.PSMF(num_rbfs=2),
}
# For each score: RMSE at 200 and 600 particles, then CRPS at 200 and 600.
PUBLISHED = {
    "growth": """1.351 1.572 1.628 1.574 1.366 1.338 1.346 1.341 1.338
        1.335 1.562 1.624 1.564 1.346 1.331 1.334 1.333 1.332
        0.714 0.823 0.87 0.822 0.727 0.713 0.716 0.714 0.713
        0.709 0.816 0.868 0.816 0.716 0.707 0.708 0.708 0.708""",
    "henon u": """0.915 1.057 1.055 1.063 1.094 0.852 0.89 0.86 0.887
        0.891 1.043 1.038 1.042 1.121 0.85 0.862 0.851 0.879
        0.544 0.609 0.66 0.61 0.629 0.481 0.516 0.486 0.503
        0.509 0.597 0.647 0.596 0.647 0.479 0.491 0.478 0.496""",
    "henon v": """0.08 0.108 0.109 0.11 0.11 0.079 0.079 0.078 0.076
        0.077 0.108 0.108 0.108 0.108 0.076 0.076 0.076 0.074
        0.046 0.062 0.062 0.063 0.063 0.045 0.045 0.045 0.042
        0.043 0.062 0.062 0.061 0.061 0.042 0.042 0.042 0.041""",
    "lorenz": """17.282 2.506 4.383 2.673 2.11 1.782 1.997 1.639 1.66
        13.533 2.511 3.671 2.477 1.88 1.348 1.409 1.33 1.33
        6.99 0.766 1.242 0.787 0.582 0.442 0.484 0.423 0.447
        4.466 0.762 1.116 0.757 0.542 0.37 0.36 0.357 0.358""",
    "tracking": """458.637 4.207 4.127 4.196 3.821 4.519 4.024 3.652 3.719
        262.829 4.116 4.096 4.122 3.655 4.153 3.726 3.445 3.465
        97.731 1.673 1.808 1.668 1.518 1.686 1.564 1.438 1.472
        36.274 1.64 1.799 1.643 1.449 1.589 1.459 1.362 1.374""",
}


def lorenz(y=None, *, steps=None):
    """Lorenz-63, with a little noise after each of the ten Runge-Kutta steps between readings."""

    def tendency(s):
        return jnp.stack(
            [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]
        )

    def advance(x, shock):
        k1 = tendency(x)
        k2 = tendency(x + 0.025 * k1)
        k3 = tendency(x + 0.025 * k2)
        return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + tendency(x + 0.05 * k3)) + shock, None

    def step(x, y_t):
        shocks = numpyro.sample("shocks", dist.Normal(jnp.zeros((10, 3)), 0.01))
        x = numpyro.deterministic("x", jax.lax.scan(advance, x, shocks)[0])
        numpyro.sample("y", dist.Normal(x, 2.0), obs=y_t)
        return x, None

    scan(step, numpyro.sample("x0", dist.Normal(jnp.zeros(3), 1.0)), y, length=steps)


class WithCDF(Messenger):
    """Adds a site whose posterior mean is the CDF of `x` around the truth, which gives the CRPS."""

    def __init__(self, fn, truth):
        super().__init__(fn)
        self.truth = truth

    def process_message(self, msg):
        step, start, ys, *rest = msg.get("args") if msg["type"] == "control_flow" else 3 * [None]

        def scored(carry, row):
            carry, _ = step(carry, row[0])
            error = jnp.ravel(jax.tree.leaves(carry)[0] - row[1])
            numpyro.deterministic("cdf", 1.0 * (error[:, None] <= OFFSETS))
            return carry, None

        if step is not None:
            msg["args"] = (scored, start, (ys, self.truth), *rest)


def simulated(model, runs, steps, seed):
    paths = [simulate(model, key, steps) for key in jax.random.split(jax.random.key(seed), runs)]
    return np.array([path["x"] for path in paths]), np.array([path["y"] for path in paths])


def henon_data(seed):
    truth = np.tile([-4, 0.6], (1000, 1, 1))
    return truth, truth + np.random.default_rng(seed).normal(0, [1, 0.1], truth.shape)


# The model, its data for a seed, the steps left out at the start, and each score's entries.
PROBLEMS = {
    "growth": (growth, partial(simulated, growth, 40, 100), 0, {"growth": [0]}),
    "henon": (henon, henon_data, 0, {"henon u": [0], "henon v": [1]}),
    "lorenz": (lorenz, partial(simulated, lorenz, 1, 2500), 500, {"lorenz": [0, 1, 2]}),
    "tracking": (
        turning_target,
        partial(simulated, turning_target, 25, 120),
        0,
        {"tracking": [0, 1]},
    ),
}


def scorer(model, data, burn_in, scores, seeds):
    """A function from a solver and one of `seeds` to the RMSE and CRPS of each score."""
    runs = {}
    for seed in seeds:
        truth, ys = data(seed)
        runs[seed] = jax.random.split(jax.random.fold_in(KEY, seed), len(ys)), ys, truth

    @jax.jit
    def errors(solver, runs):
        def one(run):
            flt = gb.Filter(lambda y, x: WithCDF(model, x)(y), solver=solver, keep=["x", "cdf"])
            mean = flt.run(*run).mean
            crps = jnp.trapezoid((mean["cdf"] - (OFFSETS > 0)) ** 2, OFFSETS)
            return ((mean["x"] - run[2]).reshape(crps.shape) ** 2)[burn_in:], crps[burn_in:]

        return [x.mean((0, 1)) for x in jax.lax.map(one, runs)]

    @cache
    def evaluate(solver, seed):
        squares, crps = np.array(errors(solver, runs[seed]))
        return {
            score: (np.sqrt(squares[entries].sum()), crps[entries].mean())
            for score, entries in scores.items()
        }

    return evaluate


def tuned(solver, fractions, evaluate, score):
    """The solver with the `ess_fraction`, if it has one, of least RMSE on the tuning runs."""
    if not hasattr(solver, "ess_fraction"):
        return solver
    candidates = [replace(solver, ess_fraction=fraction) for fraction in fractions]
    return candidates[np.nanargmin([evaluate(c, TUNING_SEED)[score][0] for c in candidates])]


def compare(model, data, burn_in, scores, filters):
    evaluate = scorer(model, data, burn_in, scores, (TUNING_SEED, SCORING_SEED))
    # Lorenz-63 gets a finer grid: there one lapse in tracking dominates a run's score.
    fractions = (0.03, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8) if model is lorenz else (0.03, 0.2, 0.6)
    for score in scores:
        published = np.array(PUBLISHED[score].split(), float).reshape(2, len(SIZES), -1)
        table = {name: {} for name in filters}
        for name, (row, size) in product(filters, enumerate(SIZES)):
            solver = tuned(replace(FILTERS[name], num_particles=size), fractions, evaluate, score)
            theirs = published[:, row, list(FILTERS).index(name)]
            ours = evaluate(solver, SCORING_SEED)[score]
            for i, measure in enumerate(("RMSE", "CRPS")):
                table[name][size, measure, "published"] = theirs[i]
                table[name][size, measure, "ours"] = ours[i]
            table[name][size, "ess_fraction", "ours"] = getattr(solver, "ess_fraction", np.nan)
        print(f"\n{score}\n{pd.DataFrame(table).round(3).to_string(na_rep='')}", flush=True)


if __name__ == "__main__":
    names = sys.argv[1:]
    if unknown := [name for name in names if name not in PROBLEMS | FILTERS]:
        sys.exit(f"Unknown names {unknown}. Choose from {[*PROBLEMS, *FILTERS]}.")
    filters = [name for name in FILTERS if name in names] or list(FILTERS)
    with jax.enable_x64(True):
        for problem in [name for name in PROBLEMS if name in names] or PROBLEMS:
            compare(*PROBLEMS[problem], filters)
