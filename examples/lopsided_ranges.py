"""A walker's position from ranges to beacons, which reflections make too long for a while."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan

import gbfilter as gb

STEPS, PACE = 1500, 0.05
ANGLES = np.linspace(0, 2 * np.pi, 8, endpoint=False)
BEACONS = 100 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def walker(ranges):
    def step(position, row):
        position = numpyro.sample("position", dist.Normal(position, PACE))
        distances = jnp.linalg.norm(BEACONS - position, axis=-1)
        numpyro.sample("range", dist.Normal(distances, 1.0), obs=row)
        return position, None

    scan(step, numpyro.sample("start", dist.Normal(jnp.zeros(2), 10.0)), ranges)


def simulate(rng):
    """Each beacon keeps its state for about 50 steps. Those to the north are blocked more often."""
    track = PACE * rng.normal(size=(STEPS, 2)).cumsum(0)
    spells = (rng.random((STEPS, len(BEACONS))) < 1 / 50).cumsum(0)
    blocked = rng.random(spells.shape) < 0.5 + 0.3 * np.sin(ANGLES)
    detours = np.take_along_axis(blocked * rng.gamma(4.0, 2.0, spells.shape), spells, axis=0)
    ranges = np.linalg.norm(BEACONS - track[:, None], axis=-1)
    return track, ranges + detours + rng.normal(size=ranges.shape)


def main():
    warnings.simplefilter("ignore", gb.FilterWarning)  # which tells the first two what to use
    track, ranges = simulate(np.random.default_rng(0))
    learned = gb.Filter(walker, noise=gb.LearnedMixture())
    methods = {
        "Gaussian": gb.Filter(walker).run,
        "robust": gb.Filter(walker, divergence="robust").run,
        "LearnedMixture": learned.run,
        "the same, smoothed": learned.smooth,
    }
    for name, method in methods.items():
        result = method(jax.random.key(0), ranges)
        errors = result.mean["position"] - track
        cover = np.mean(np.abs(errors) < 1.645 * result.std["position"])
        print(f"{name:20} RMSE {np.sqrt(np.mean(errors**2)):.2f}, cover of 90% bands {cover:.2f}")
    result.plot_noise().figure.savefig("lopsided_ranges.png")


if __name__ == "__main__":
    main()
