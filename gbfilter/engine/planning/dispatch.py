"""Pick the cheapest solver that is right for a program, or check the one that the user picked."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gbfilter.divergences import KL
from gbfilter.engine.planning.plan import Plan, describe
from gbfilter.engine.planning.remedies import working_remedy
from gbfilter.engine.state import State
from gbfilter.errors import ModelError, quoted
from gbfilter.noise.scale_mixture import ScaleMixture
from gbfilter.program.analysis.discrete import (
    conditional_obstacle,
    count_choices,
    regime_obstacle,
    regimes_of,
)
from gbfilter.program.analysis.findings import Departure, findings
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Kind, Place
from gbfilter.solvers.bank.base import Bank
from gbfilter.solvers.bank.gaussian_sum import GaussianSum
from gbfilter.solvers.bank.particles import ParticleBank
from gbfilter.solvers.bank.rbpf import RBPF
from gbfilter.solvers.bank.regimes import count_events
from gbfilter.solvers.base import Scoring, Solver
from gbfilter.solvers.direct import Direct
from gbfilter.solvers.ensemble.esrf import ESRF
from gbfilter.solvers.forward import Forward
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.gaussian.ukf import UKF
from gbfilter.solvers.laplace.solver import Laplace
from gbfilter.solvers.mean_field.solver import MeanField
from gbfilter.solvers.particle.filter import ParticleFilter

# From about this size an ensemble with this many members is cheaper than the UKF, as
# examples/benchmarks/dispatch_threshold.py measures.
LARGE_STATE = 200
# Beyond this size the Kalman filter's working arrays, some 20 covariances, pass 4 GB.
HUGE_STATE = 5000
# A mean-field step holds a row the size of the state for each observed entry.
_FEW_SENSORS = 100
# Within these, eight Gaussians are as accurate as the default particles, and much faster.
_FEW_REGIMES, _FEW_EVENTS, _SMALL_STATE = 4, 150, 8


class UnsetError(ModelError):
    """The static sites in `names` need values. Whether a fit can find them is yet to be said."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


class _UnsuitedError(ModelError):
    """The choices do not suit the program. Others that do are yet to be named."""


def dispatch(model: StateSpaceModel, solver: Solver | None, scoring: Scoring) -> Plan:
    """The plan for a model, or a `ModelError` that says what would work."""
    try:
        return _plan(model, solver, scoring)
    except _UnsuitedError as error:
        remedy = working_remedy(partial(_chosen_solver, model), solver, scoring)
        if not remedy:  # the program itself is at fault, and the plainest choices will say how
            _plan(model, None, Scoring(KL()))
        raise ModelError(f"{error} {remedy}".rstrip()) from None


def _chosen_solver(
    model: StateSpaceModel, solver: Solver | None, scoring: Scoring
) -> Solver | None:
    """The solver that these choices lead to, or None if they are refused."""
    with suppress(ModelError):
        return _plan(model, solver, scoring).solver
    return None


def _plan(model: StateSpaceModel, solver: Solver | None, scoring: Scoring) -> Plan:
    _check_improper_priors(model, solver, scoring)
    if solver is None or not solver.carries_parameters:
        _check_no_parameters(model, solver, scoring)
    if objection := scoring.divergence.objection(model.structure):
        raise _UnsuitedError(
            f"{type(scoring.divergence).__name__} cannot score this model: {objection}."
        )
    if solver is None and not Direct().objection(model, scoring):
        return describe(model, Direct(), scoring, "nothing is latent, so the likelihood is plain")
    implied = _with_implied_noise(model, scoring)
    # Listing the states or the scales needs no rule for heavy tails.
    listed = not Forward().objection(model, scoring) or _has_few_branches(model, scoring)
    default, why = _choose(model, scoring if listed else implied)
    chosen = default if solver is None else _as_bank_if_needed(solver, scoring)
    name, scoring = type(chosen).__name__, scoring if chosen.handles_heavy_tails else implied
    _check_noise(model, scoring, chosen.samples_noise)
    if objection := chosen.objection(model, scoring):
        raise _UnsuitedError(f"{name} cannot solve this model: {objection}.")
    if chosen.samples_noise and scoring.noise is not None and not scoring.noise.can_sample:
        raise _UnsuitedError(
            f"{type(scoring.noise).__name__} has no `sample` method, which {name} needs."
        )
    return describe(model, chosen, scoring, why if solver is None else f"you chose it; {why}")


def _as_bank_if_needed(solver: Solver, scoring: Scoring) -> Solver:
    """Under `Anomalies` a Gaussian solver becomes a bank's component, and particles become one."""
    rule = scoring.noise
    if (
        rule is None
        or not rule.needs_hypotheses
        or isinstance(solver, Bank)
        or solver.keeps_hypotheses
    ):
        return solver
    if isinstance(solver, GaussianSolver) and not isinstance(solver, Laplace):
        return GaussianSum(component=solver)
    if isinstance(solver, ParticleFilter) and solver.proposal is None and not solver.jitter:
        return ParticleBank(solver.num_particles)
    raise _UnsuitedError(
        f"{solver} cannot apply {rule}, which weighs several accounts of the past by their "
        "likelihoods. Only a Gaussian filter or plain particles can hold one."
    )


def dispatch_after(
    model: StateSpaceModel,
    solver: Solver | None,
    scoring: Scoring,
    state: State | None,
) -> Plan:
    """`dispatch`, but what the user left open stays as it was in the run that made `state`.

    The default for a program may change between releases, and its checkpoints must still resume.
    """
    plan = dispatch(model, solver, scoring)
    if state is None:
        return plan
    earlier = solver or _default_that_made(state)
    if type(earlier) is RBPF and earlier.sampled is None and "belief.parts.mean" in state._arrays:
        earlier = replace(earlier, sampled="discrete")
    if earlier is not None and earlier != plan.solver:
        with suppress(ModelError):  # `resume` then says that the state is another filter's
            return dispatch(model, earlier, scoring)
    return plan


def _default_that_made(state: State) -> Solver | None:
    """The solver of a state, if its name and size are those of a default."""
    weights = state._arrays.get("belief.log_weights")
    found = state._description.solver, None if weights is None else np.shape(weights)[-1]
    defaults = Kalman(), UKF(), Forward(), RBPF(), ParticleFilter()
    return next((x for x in defaults if (type(x).__name__, x.belief_sample_size) == found), None)


def _with_implied_noise(model: StateSpaceModel, scoring: Scoring) -> Scoring:
    """Heavy-tailed observations bring their own rule to a Gaussian analysis."""
    heavy = any(site.heavy_tailed for site in model.structure.observations)
    if (
        heavy
        and scoring.noise is None
        and scoring.divergence.ordinary
        and not ScaleMixture().objection(model.structure, False)
    ):
        return scoring._replace(noise=ScaleMixture())
    return scoring


def _choose(model: StateSpaceModel, scoring: Scoring) -> tuple[Solver, str]:
    found, size = findings(model.structure), model.layout.size(model.layout.carried)
    if scoring.noise is not None and scoring.noise.needs_hypotheses:
        return GaussianSum(), "only later readings can tell an outlier from a shift"
    if any(site.flat for site in model.structure.free):
        return Kalman(), "every site is Gaussian or flat, with a mean affine in the state"
    if not Forward().objection(model, scoring):
        return Forward(), "the latent sites take few enough values to list them all"
    if _has_few_branches(model, scoring):
        return GaussianSum(), "the model is linear and Gaussian given a few regimes or scales"
    if not RBPF().objection(model, scoring) and (
        scoring.noise is None or not scoring.noise.can_sample
    ):
        if RBPF().samples_shared(model.structure):
            return RBPF(), "the discrete chains are independent given the sites that they share"
        if not regime_obstacle(model.structure):
            return RBPF(), "the model is linear and Gaussian given its discrete sites"
    if not (why := Kalman().objection(model, scoring)):
        if size <= HUGE_STATE:
            but = f" ({found[0].text}, a Gaussian with a random scale)" if found else ""
            return (
                Kalman(),
                f"every site is Gaussian{but}, with a mean affine in the state and a known spread",
            )
        why = f"the model is linear, but a covariance of {size:,} entries a side is too large"
        if model.structure.observation_size <= _FEW_SENSORS:
            return MeanField("l2", h_infinity=True), why
    if any(finding.observed and finding.departure is Departure.SPREAD for finding in found):
        return ParticleFilter(), why
    ensemble = ESRF(LARGE_STATE)  # not inflated: that would blow up whatever is not observed
    if size > LARGE_STATE:
        if ensemble.objection(model, scoring):
            return ParticleFilter(), why
        return ensemble, (
            f"{why}, and the state has over {LARGE_STATE} entries. If they have positions, "
            "gb.LETKF with a localization is safer and needs far fewer members"
        )
    if all(f.smooth for f in found) and not UKF().objection(model, scoring):
        return UKF(), f"{why}, but the step is smooth and its noise is Gaussian"
    return ParticleFilter(), why


def _has_few_branches(model: StateSpaceModel, scoring: Scoring) -> bool:
    """Whether it is a small linear program with a switching regime or a Student-t transition."""
    layout = model.layout
    regimes, is_continuous = regimes_of(layout.draws), layout.continuous(layout.carried)
    return (
        any(site in regimes or site.distribution.is_student for site in layout.draws)
        and not conditional_obstacle(model.structure, linear=True)
        and count_choices(regimes) <= _FEW_REGIMES
        and count_events(layout) <= _FEW_EVENTS
        and 0 < is_continuous.sum() <= _SMALL_STATE
        and (~is_continuous).sum() <= layout.size([site.value for site in regimes])  # no lags
        and not GaussianSum().objection(model, scoring)
    )


def _check_improper_priors(model: StateSpaceModel, solver: Solver | None, scoring: Scoring) -> None:
    """Nothing can be drawn from an improper prior, and only `Kalman` integrates over one."""
    structure = model.structure
    if moving := [
        s.name for s in structure.sites(Place.STEP, Kind.LATENT) if s.distribution.improper
    ]:
        raise ModelError(
            f"The prior of {quoted(moving)} is improper at every step, and only a static site's "
            "may be. Give it a proper distribution, such as a wide Normal."
        )
    if not (sites := [site for site in structure.free if site.distribution.improper]):
        return
    unfit, remedy = _parameters(model, solver), ""
    if bounded := [site for site in sites if not site.flat]:
        sites, reason = bounded, "its support is constrained"
    elif bent := [site for site in sites if site.name in unfit]:
        sites, reason = bent, "it does not enter affinely"
        if others := [name for name in unfit if name not in {site.name for site in sites}]:
            reason += f" while {quoted(others)} has no value"
    elif unfit and (solver is None or solver.has_diffuse_start):
        raise UnsetError(
            f"No value is given for {quoted(unfit)}. Fix it with {_example(unfit)}.", unfit
        )
    elif solver is not None and solver.has_diffuse_start:
        return
    elif objection := Kalman().objection(model, _with_implied_noise(model, scoring)):
        reason = f"only gb.Kalman() has a diffuse start, and {objection}"
        if _chosen_solver(model, Laplace(), scoring):
            reason, remedy = objection, " Or use solver=gb.Laplace(), which has a diffuse start."
    elif solver is not None:
        reason = f"{type(solver).__name__} has no diffuse start"
        if _chosen_solver(model, None, scoring):
            remedy = " Or leave `solver` out, for an exact diffuse start."
    else:
        return
    names = [site.name for site in sites]
    raise UnsetError(
        f"The improper prior of {quoted(names)} cannot be integrated out: {reason}. Give it a "
        f"proper prior, or fix it with {_example(names)}.{remedy}",
        names + unfit,
    )


def _check_noise(model: StateSpaceModel, scoring: Scoring, particles: bool) -> None:
    divergence, rule, _ = scoring
    if rule is None:
        return
    name = type(rule).__name__
    if objection := rule.objection(model.structure, particles):
        raise _UnsuitedError(
            f"{name} cannot be used here: {objection}{'.' * (objection[-1] != '?')}"
        )
    if divergence.ordinary:
        return
    if not divergence.combines_with_noise_rule:
        reason = "the rule is derived from Bayes' rule"
    elif not rule.takes_divergence:
        reason = "each discounts outliers, so together they would do it twice"
    elif particles:
        reason = "the pair is an update and no model that particles could sample"
    else:
        return
    raise _UnsuitedError(f"{name} cannot be combined with {divergence}: {reason}.")


def _parameters(model: StateSpaceModel, solver: Solver | None) -> list[str]:
    return (solver or Kalman()).parameters(model.structure)


def _check_no_parameters(model: StateSpaceModel, solver: Solver | None, scoring: Scoring) -> None:
    if not (names := _parameters(model, solver)):
        return
    if not _parameters(model, Laplace()) and _chosen_solver(model, Laplace(), scoring):
        raise ModelError(
            f"No value is given for {quoted(names)}, which the observation sees nonlinearly. "
            "Use `solver=gb.Laplace()`, which integrates it out, or fix it with `params=`."
        )
    carried = ", or have particles carry it with `gb.Filter(model, solver=gb.ParticleFilter())`"
    raise UnsetError(
        f"No value is given for {quoted(names)}. A static site joins the state only if it is "
        f"Gaussian and enters affinely. Fix it with {_example(names)}"
        f"{carried if _chosen_solver(model, ParticleFilter(), scoring) else ''}.",
        names,
    )


def _example(names: list[str]) -> str:
    return f"`params={{{', '.join(f'{name!r}: ...' for name in names)}}}`"
