"""Where an ensemble overtakes the UKF, and how LETKF scales: Lorenz-96 at growing sizes."""

import resource
import sys
import time
import warnings

import jax
import numpy as np
from gbfilter.models import lorenz96, simulate

import gbfilter as gb

KEY = jax.random.key(0)


def measure(solver, size, steps):
    """Milliseconds a step, compilation apart, and the RMSE over the second half."""
    settings = {"size": size, "start": 8.0, "start_scale": 0.1, "process_noise": 0.02}
    truth, flt = (
        simulate(lorenz96, jax.random.key(1), steps, **settings),
        gb.Filter(lorenz96, solver=solver),
    )
    flt.run(KEY, truth["y"], **settings)
    start = time.perf_counter()
    error = flt.run(KEY, truth["y"], **settings).mean["x"] - truth["x"]
    return 1e3 * (time.perf_counter() - start) / steps, np.sqrt(np.mean(error[steps // 2 :] ** 2))


def letkf(size):
    return gb.LETKF(20, 1.02, gb.GaspariCohn(7.3, period=size))


def main():
    warnings.simplefilter("ignore", gb.FilterWarning)  # a lost track shows in the RMSE
    for size in (1000, 10_000):
        peak = (
            measure(letkf(size), size, 10)[0],
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        gigabytes = peak[1] / (1e9 if sys.platform == "darwin" else 1e6)
        print(f"LETKF(20) at {size}: {peak[0]:.0f} ms a step, {gigabytes:.2f} GB in all")
    for size in (50, 100, 200, 400):
        for solver in (gb.UKF(), gb.ESRF(200, 1.02), letkf(size)):
            milliseconds, rmse = measure(solver, size, 120)
            print(
                f"{size:4} {type(solver).__name__:6} {milliseconds:6.1f} ms a step, RMSE {rmse:.2f}"
            )


if __name__ == "__main__":
    main()
