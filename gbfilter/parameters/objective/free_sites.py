"""Which sites a fit must learn, and when it takes the Laplace approximation for the rest."""

from dataclasses import replace

from gbfilter.data.arguments import Arguments
from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.divergences.beta import Beta
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.planning.setup import Setup
from gbfilter.errors import ModelError, warn
from gbfilter.parameters.objective import tempering
from gbfilter.program.analysis.findings import Departure, findings
from gbfilter.program.coordinates import in_gaussian_coordinates
from gbfilter.program.priors import Priors, find_priors
from gbfilter.program.reading import read_unchecked, with_users_line
from gbfilter.program.sites import Kind, Place
from gbfilter.solvers.fit_scores import is_robust
from gbfilter.solvers.laplace.solver import Laplace, laplace_obstacle


def with_laplace(setup: Setup, arguments: Arguments) -> Setup:
    """The setup with `Laplace`, if the solver is open and only the observation needs particles."""
    if setup.solver is not None or setup.scoring.noise is not None:
        return setup
    with with_users_line(setup.program, arguments, setup.params):
        whole = read_unchecked(setup.program, arguments, setup.params).structure
    moving = {site.value for site in whole.sites(Place.STEP, Kind.LATENT)}
    moving |= {leaf.before for leaf in whole.random_carry}
    if not whole.step_draws or all(
        (site.gaussian or site.heavy_tailed)
        and moving.isdisjoint(whole.dependence_of(site.params[1:]).sources)
        for site in whole.observations
    ):
        return setup
    candidate = replace(setup, solver=Laplace())
    values = priors_of(candidate, arguments).placeholders()
    model = read_unchecked(setup.program, arguments, setup.params, fitted=values)
    rest = in_gaussian_coordinates(model).structure
    needed = any(f.departure in (Departure.DISTRIBUTION, Departure.SPREAD) for f in findings(rest))
    if not needed or laplace_obstacle(rest, setup.scoring):
        return setup
    divergence = setup.scoring.divergence
    if is_robust(divergence) and not isinstance(divergence, Beta):
        for site in whole.observations:
            sees_state = not moving.isdisjoint(whole.graph.ancestors(site.params) | {*site.params})
            if not (sees_state or site.gaussian or site.is_factor):
                raise ModelError(
                    f"Site {site.name!r} is not Gaussian and does not depend on the state, so it "
                    "is unclear whether a robust fit should doubt it. To count it in full, observe "
                    "it outside the step. To doubt it too, name the Laplace solver."
                )
    return candidate


def warn_of_laplace() -> None:
    """Say that a fit has chosen an approximation."""
    warn(
        "The observation is not Gaussian, so this fit uses the Laplace approximation to the "
        "likelihood. gb.MCMC corrects for it. Pass `gb.Filter(model, solver=gb.Laplace())` to "
        "choose it without this warning."
    )


def priors_of(setup: Setup, arguments: Arguments, optimising: bool = False) -> Priors:
    """The parameters that are left to learn."""
    divergence, noise, _ = setup.scoring
    filtered = setup.solver is not None or noise is not None or not divergence.ordinary
    in_signal = (
        isinstance(setup.solver, Laplace) or getattr(setup.solver, "proposal", "") == "laplace"
    )
    diffuse = (in_signal or isinstance(divergence, ConjugateDivergence)) and (
        setup.solver is None or setup.solver.has_diffuse_start
    )
    with with_users_line(setup.program, arguments, setup.params):
        priors = find_priors(
            setup.program,
            arguments,
            setup.params,
            filtered,
            diffuse=diffuse,
            optimising=optimising,
            in_signal=in_signal,
        )
    if is_tempered(divergence):
        tempering.check_bounded(priors, divergence)
    return priors
