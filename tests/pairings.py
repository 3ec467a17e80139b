"""Every solver with every divergence and noise rule. Run it to write the manual's table of them."""

from collections import defaultdict
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from numpyro.contrib.control_flow import scan

import gbfilter as gb
from tests.support import options_of

PAGE = Path(__file__).parents[1] / "docs/choosing.md"
START, END = "<!-- written by `python -m tests.pairings` -->\n", "<!-- end of the table -->"

SOLVERS = {
    name: kind()
    for name in gb.__all__
    if isinstance(kind := getattr(gb, name), type) and issubclass(kind, gb.extend.Solver)
} | {
    "LETKF": gb.LETKF(20, 1.0, gb.GaspariCohn(2)),
    "ParticleFilter": gb.ParticleFilter(500),
    "RBPF": gb.RBPF(500),
}
RULES = ["AdaptiveCovariance", "SwitchingOutliers", "ScaleMixture", "LearnedMixture", "RKFNet"]
CHOICES = [
    *("kl", "robust", "dsm", "wolf", "beta", *RULES, "Anomalies"),
    *(f"{rule}+robust" for rule in [*RULES, "Anomalies"]),
]


def program(continuous, discrete):
    """Two sensors of a random walk, of a regime, or of both. `pull` is its one parameter."""

    def model(y):
        pull = sample("pull", dist.Uniform(0.5, 1.0))

        def step(carry, y_t):
            x, z = carry
            z = sample("z", dist.Bernoulli(0.1 + 0.7 * pull * z)) if discrete else z
            if continuous:
                x = sample("x", dist.Normal(pull * x, 1.0 + z))
            sample("y", dist.Normal(x if continuous else z * jnp.ones(2)), obs=y_t)
            return (x, z), None

        scan(step, (np.zeros(2), 0), y)

    return model


_WALK, _SWITCHING = program(True, False), program(True, True)
MODELS = {"Forward": program(False, True), "RBPF": _SWITCHING, "GaussianSum": _SWITCHING}


def filter_of(solver, choice, params=(("pull", 0.9),)):
    model = MODELS.get(solver, _WALK)
    return gb.Filter(model, solver=SOLVERS[solver], params=dict(params), **options_of(choice, 2))


def is_allowed(solver, choice):
    try:
        filter_of(solver, choice).explain(np.ones((2, 2)))
    except gb.ModelError:
        return False
    return True


def table():
    """Solvers that take the same choices share a row."""
    rows = defaultdict(list)
    for name, solver in SOLVERS.items():
        refused = [choice for choice in CHOICES if not is_allowed(name, choice)]
        rows[tuple(refused), solver.can_smooth, not solver.noisy_likelihood].append(name)
    never = set.intersection(*(set(refused) for refused, *_ in rows))
    lines = ["| Solvers | Refuse | Smooth | Have a gradient |", "|---|---|---|---|"]
    for (refused, *tasks), names in rows.items():
        cells = [_listed(names), _listed(x for x in refused if x not in never) or "nothing more"]
        lines.append(f"| {' | '.join([*cells, *('yes' if x else 'no' for x in tasks)])} |")
    first = f"No solver takes {_listed(x for x in CHOICES if x in never)}."
    return "\n".join([first, "", *lines, "", ""])


def _listed(names):
    return ", ".join(f"`{name}`" for name in names)


def page_with(text):
    page = PAGE.read_text(encoding="utf-8")
    return page[: page.index(START)] + START + text + page[page.index(END) :]


if __name__ == "__main__":
    PAGE.write_text(page_with(table()), encoding="utf-8")
