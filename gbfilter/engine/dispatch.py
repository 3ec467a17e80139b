"""Pick the cheapest solver that is right for a program, or check the one that the user picked."""

from gbfilter.divergences import Divergence
from gbfilter.engine.plan import Plan, describe
from gbfilter.errors import ModelError, quoted
from gbfilter.program.findings import parameters
from gbfilter.program.model import StateSpaceModel
from gbfilter.solvers.base import Solver
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.particle.filter import ParticleFilter


def dispatch(model: StateSpaceModel, solver: Solver | None, divergence: Divergence) -> Plan:
    """The plan for a model, or a `ModelError` that says what would work."""
    if not isinstance(solver, ParticleFilter):
        _check_no_parameters(model)
    if objection := divergence.objection(model.structure):
        raise ModelError(f"{type(divergence).__name__} cannot score this model: {objection}.")
    default, why = _choose(model, divergence)
    if solver is None:
        return describe(model, default, divergence, why)
    if objection := solver.objection(model, divergence):
        raise ModelError(
            f"{type(solver).__name__} cannot solve this model: {objection}. "
            f"Use gb.{default}, or leave `solver` out."
        )
    return describe(model, solver, divergence, f"you chose it; {why}")


def _choose(model: StateSpaceModel, divergence: Divergence) -> tuple[Solver, str]:
    if objection := Kalman().objection(model, divergence):
        return ParticleFilter(), objection
    return Kalman(), "every site is Gaussian, with a mean affine in the state and a known spread"


def _check_no_parameters(model: StateSpaceModel) -> None:
    if names := parameters(model.structure):
        example = ", ".join(f"{name!r}: ..." for name in names)
        raise ModelError(
            f"No value is given for {quoted(names)}. A static site joins the state only if it is "
            f"Gaussian and enters affinely. Fix it with `params={{{example}}}`, or have particles "
            "carry it with `solver=gb.ParticleFilter()`."
        )
