"""Turn a seed into a program.

A program makes one choice for each of the `SLOTS`. To add an idiom, add a production to the table
that it belongs to. To add a new kind of choice, add a slot, and use it in `Program`.
"""

import random
from contextlib import nullcontext
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan

from tests.generated.distributions import DISTRIBUTIONS, EXTRA_SITES
from tests.generated.feedback import FEEDBACK_SKELETONS
from tests.generated.handlers import ENTRY_MASK, HANDLERS, STEP_MASK, Place
from tests.generated.operations import OPERATIONS
from tests.generated.paths import WHOLE_PATHS
from tests.generated.productions import STEPS, VALUES, WIDTH, Productions

# Each of these lays the program out in time. It takes the program, the data, the initial state and
# the drift.
SKELETONS = Productions()


def scan_steps(program, step, start, y):
    """Scan `step(x, y_t, t)`, which returns the next state, and return the path."""

    def handled(x, row):
        with program.handler("around_step", row[1]):
            x = step(x, *row)
        return x, x

    return scan(handled, start, (y, jnp.arange(STEPS)))[1]


@SKELETONS.add
def move_then_observe(program, y, start, drift):
    def step(x, y_t, t):
        x = program.move(x + drift, t)
        program.observe(x, y_t, t)
        return x

    scan_steps(program, step, start, y)


@SKELETONS.add
def observe_then_move(program, y, start, drift):
    def step(x, _, t):
        program.observe(x, jnp.asarray(y)[t], t)
        return program.move(x + drift, t)

    scan_steps(program, step, start, y)


@SKELETONS.add
def observation_before_the_scan(program, y, start, drift):
    program.sample("first", dist.Normal(start, 0.9), obs=VALUES[0])
    move_then_observe(program, y, start, drift)


@SKELETONS.add
def branches_in_the_step(program, y, start, drift):
    def step(x, y_t, t):
        x = cond(t % 2 == 0, lambda x: program.move(x + drift, t), lambda x: program.move(-x, t), x)
        program.observe(x, y_t, t)
        return x

    scan_steps(program, step, start, y)


@SKELETONS.add
def path_observed_after_the_scan(program, y, start, drift):
    program.observe(scan_steps(program, lambda x, _, t: program.move(x + drift, t), start, y), y)


@SKELETONS.add
def random_walk(program, y, start, drift):
    with program.handler("around_latent"):
        path = numpyro.sample("x", dist.GaussianStateSpace(STEPS, np.eye(WIDTH), np.eye(WIDTH)))
    program.observe(start + drift + path, y)


@SKELETONS.add
def summed_increments(program, y, start, drift):
    with program.handler("around_latent"):
        shocks = program.sample("x", program["transition"](jnp.zeros((STEPS, WIDTH))))
    program.observe(start + jnp.cumsum(drift + shocks, axis=0), y)


@SKELETONS.add
def python_loop(program, y, x, drift):
    for t in range(STEPS):
        with handlers.scope(prefix=f"step{t}"), program.handler("around_step", t):
            x = program.move(x + drift, t)
            program.observe(x, y[t], t)


@SKELETONS.add
def readings_in_long_format(program, y, start, drift):
    path = scan_steps(program, lambda x, _, t: program.move(x + drift, t), start, y)
    program.observe(path[np.array([2, 0, 2, 3])], y)


@SKELETONS.add
def recursion_with_no_noise(program, y, start, drift):
    def step(x, _):
        return (0.8 * program["dynamics"](x + drift),) * 2

    program.observe(lax.scan(step, start, length=STEPS)[1], y)


SKELETONS.update({skeleton.__name__: skeleton for skeleton in WHOLE_PATHS}, **FEEDBACK_SKELETONS)


def drift_site():
    return numpyro.sample("drift", dist.Normal(0.0, 0.5))


DRIFTS = Productions(
    none=lambda: 0.0,
    gaussian=drift_site,
    positive=lambda: numpyro.sample("drift", dist.LogNormal(-1.0, 0.5)),
    param=lambda: numpyro.param("drift", 0.2),
    lifted=handlers.lift(lambda: numpyro.param("drift", 0.2), prior=dist.Normal(0.0, 0.5)),
    conditioned=handlers.condition(drift_site, {"drift": 0.2}),
    intervened=handlers.do(drift_site, {"drift": 0.2}),
    substituted=handlers.substitute(drift_site, {"drift": 0.2}),
    given_in_params=drift_site,
)
# How the entries of the state are declared: as a bare batch, in a plate, or as one event.
BATCHING = Productions({name: name for name in ("bare", "plate", "event")})
OBS_MASKS = Productions(none=None, steps=STEP_MASK[:, None], entries=ENTRY_MASK)
GAPS = Productions(none=False, steps=np.arange(STEPS)[:, None] == 2, entries=VALUES > 0.6)
TARGETS = Productions({name: name for name in ("y", "x", "extra")})

# The productions of each slot, and the chance that it gets any but the plainest.
SLOTS = {
    "skeleton": (SKELETONS, 0.4),
    "batching": (BATCHING, 0.7),
    "drift": (DRIFTS, 0.35),
    "dynamics": (OPERATIONS, 0.5),
    "measurement": (OPERATIONS, 0.25),
    "initial": (DISTRIBUTIONS, 0.1),
    "transition": (DISTRIBUTIONS, 0.2),
    "sensor": (DISTRIBUTIONS, 0.3),
    "extra_before": (EXTRA_SITES, 0.15),
    "extra_in_step": (EXTRA_SITES, 0.35),
    "obs_mask": (OBS_MASKS, 0.08),
    "gaps": (GAPS, 0.25),
    "around_latent": (HANDLERS, 0.15),
    "around_extra": (HANDLERS, 0.2),
    "around_observation": (HANDLERS, 0.25),
    "around_step": (HANDLERS, 0.15),
    "around_scan": (HANDLERS, 0.3),
    "around_program": (HANDLERS, 0.12),
    "target": (TARGETS, 0.4),  # of the handlers that enclose several sites
}
OWN_TARGETS = {"around_latent": "x", "around_extra": "extra", "around_observation": "y"}


def generate(seed):
    """The program of a seed. Each slot draws on its own, so a new slot changes no other."""
    choices = {}
    for slot, (productions, chance) in SLOTS.items():
        rng = random.Random(f"{seed} {slot}")
        if rng.random() < chance:
            choices[slot] = rng.choice(list(productions)[1:])
    return Program(choices)


@dataclass(frozen=True, eq=False)
class Program:
    """A NumPyro model of `data`, such as `Program({"sensor": "student", "gaps": "steps"})`."""

    choices: dict
    """The name of the production in each slot that does not have its plainest."""

    def __str__(self):
        return " ".join(f"{slot}={name}" for slot, name in self.choices.items()) or "plain"

    def __getitem__(self, slot):
        productions, _ = SLOTS[slot]
        return productions[self.choices.get(slot, productions.plainest)]

    def without(self, slot):
        return Program({s: name for s, name in self.choices.items() if s != slot})

    @property
    def data(self):
        gaps = self["gaps"]
        events = self["batching"] == "event" or self["sensor"](jnp.zeros(WIDTH)).event_dim
        if events and np.ndim(gaps):  # NumPyro cannot mask a part of an event
            gaps = gaps.any(axis=1, keepdims=True)
        return np.where(gaps, np.nan, np.cos(3 * VALUES))

    @property
    def params(self):
        """What gbfilter gets as `params=`."""
        return {"drift": 0.2} if self.choices.get("drift") == "given_in_params" else {}

    def __call__(self, y):
        with self.handler("around_program"):
            drift = self["drift"]()
            start = self.sample("x0", self["initial"](jnp.zeros(WIDTH)))
            start = self["extra_before"]("before", start)
            with self.handler("around_scan"):
                self["skeleton"](self, y, start, drift)

    def move(self, x, t):
        """Draw the next state."""
        with self.handler("around_latent", t):
            x = self.sample("x", self["transition"](0.8 * self["dynamics"](x)))
        with self.handler("around_extra", t):
            return self["extra_in_step"]("extra", x)

    def observe(self, x, y, t=None):
        """Observe the state at step `t`; or, with no `t`, the whole path."""
        measure = self["measurement"]
        loc = jnp.vectorize(measure, signature="(n)->(n)")(x) if t is None else measure(x)
        sensor, mask = self["sensor"](loc), self["obs_mask"]
        if mask is not None:
            mask = row(mask, t)
            mask = mask[..., 0] if self["batching"] == "event" or sensor.event_dim else mask
        with self.handler("around_observation", t):
            self.sample("y", sensor, obs=y, obs_mask=mask)

    def sample(self, name, distribution, **observed):
        """A site with an entry for each of the state's."""
        batching = "bare" if distribution.event_dim else self["batching"]
        with numpyro.plate("series", WIDTH) if batching == "plate" else nullcontext():
            return numpyro.sample(name, distribution.to_event(int(batching == "event")), **observed)

    def handler(self, slot, t=None):
        """The handler of a slot, inside step `t` or else outside the scan."""
        return self[slot](Place(OWN_TARGETS.get(slot, self["target"]), lambda x: row(x, t)))


def row(array, t):
    return jnp.asarray(array) if t is None else jnp.asarray(array)[t]
