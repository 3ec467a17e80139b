"""Pick the cheapest solver that is right for a program, or check the one that the user picked."""

from gbfilter.divergences import Divergence
from gbfilter.engine.plan import Plan, describe
from gbfilter.errors import ModelError, quoted
from gbfilter.program.findings import Departure, findings, parameters
from gbfilter.program.model import StateSpaceModel
from gbfilter.solvers.base import Solver
from gbfilter.solvers.ensemble.esrf import ESRF
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.gaussian.ukf import UKF
from gbfilter.solvers.particle.filter import ParticleFilter

# From about this size an ensemble with this many members is cheaper than the UKF, as
# examples/benchmarks/dispatch_threshold.py measures.
LARGE_STATE = 200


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
    if not (why := Kalman().objection(model, divergence)):
        return (
            Kalman(),
            "every site is Gaussian, with a mean affine in the state and a known spread",
        )
    found = findings(model.structure)
    if any(finding.observed and finding.departure is Departure.SPREAD for finding in found):
        return ParticleFilter(), why
    ensemble = ESRF(LARGE_STATE, inflation=1.02)
    if model.layout.size(model.layout.carried) > LARGE_STATE:
        if ensemble.objection(model, divergence):
            return ParticleFilter(), why
        return ensemble, (
            f"{why}, and the state has over {LARGE_STATE} entries. If they have positions, "
            "gb.LETKF with a localization is safer and needs far fewer members"
        )
    if all(finding.smooth for finding in found) and not UKF().objection(model, divergence):
        return UKF(), f"{why}, but the step is smooth and its noise is Gaussian"
    return ParticleFilter(), why


def _check_no_parameters(model: StateSpaceModel) -> None:
    if names := parameters(model.structure):
        example = ", ".join(f"{name!r}: ..." for name in names)
        raise ModelError(
            f"No value is given for {quoted(names)}. A static site joins the state only if it is "
            f"Gaussian and enters affinely. Fix it with `params={{{example}}}`, or have particles "
            "carry it with `solver=gb.ParticleFilter()`."
        )
