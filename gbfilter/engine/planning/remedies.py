"""Find the fewest changes to a user's choices that the planner accepts, and put them in words."""

from collections.abc import Callable

from gbfilter.divergences import KL, Beta
from gbfilter.solvers.bank.gaussian_sum import GaussianSum
from gbfilter.solvers.base import Scoring, Solver
from gbfilter.solvers.direct import Direct
from gbfilter.solvers.ensemble.enkf import EnKF
from gbfilter.solvers.gaussian.ekf import EKF
from gbfilter.solvers.gaussian.ukf import UKF
from gbfilter.solvers.laplace.solver import Laplace
from gbfilter.solvers.particle.filter import ParticleFilter

Planner = Callable[[Solver | None, Scoring], Solver | None]
"""From the choices to the solver that would run."""

_LEAVE_SOLVER = "leave `solver` out"


def working_remedy(plan: Planner, solver: Solver | None, scoring: Scoring) -> str:
    """A sentence that names only choices which `plan` has accepted; empty if there are none.

    The divergence and the noise rule are part of the question that the user asks, so they are
    changed only if no solver can answer it.
    """
    for scorings in _scorings(scoring):
        found = [
            " and ".join(filter(None, (change, other)))
            for change, changed in scorings.items()
            for other in _solvers(plan, solver, changed)
        ]
        if text := ", or ".join(found):
            return f"{text[0].upper()}{text[1:]}."
    return ""


def _scorings(scoring: Scoring) -> list[dict[str, Scoring]]:
    """The scorings to try, in groups that are ever further from this one."""
    no_noise, beta = "leave `noise` out", 'use divergence="beta" against outliers'
    if scoring.divergence.ordinary:
        groups = [{f"{no_noise} and {beta}": Scoring(Beta())}, {no_noise: Scoring(KL())}]
        return [{"": scoring}, *(groups if scoring.noise is not None else ())]
    plain = {"leave `divergence` out": scoring._replace(divergence=KL())}
    if scoring.noise is None:
        return [{"": scoring}, {beta: Scoring(Beta())}, plain]
    return [
        {"": scoring},
        {no_noise: scoring._replace(noise=None), **plain},
        {f"{no_noise} and leave `divergence` out": Scoring(KL())},
    ]


def _solvers(plan: Planner, solver: Solver | None, scoring: Scoring) -> list[str]:
    """What to do about the solver, if anything works. An empty phrase leaves it as it is."""
    if plan(solver, scoring):
        return [""]
    default = plan(None, scoring)
    if isinstance(default, Direct):  # it has no public name
        return [_LEAVE_SOLVER]
    others: tuple[Solver | None, ...] = (
        default,
        GaussianSum(),
        Laplace(),
        UKF(),
        EnKF(),
        ParticleFilter(),
    )
    if isinstance(solver, EKF):  # the nearest thing to it
        others = (UKF(), *others)
    by_name = {str(other): other for other in others if other is not None}
    name = next((name for name, x in by_name.items() if plan(x, scoring)), None)
    return [f"use solver=gb.{name}"] * (name is not None) + [_LEAVE_SOLVER] * (default is not None)
