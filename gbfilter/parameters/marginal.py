"""The program over its parameters alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpyro
from jax import Array

from gbfilter.compat.jax_state import fresh_conversions, inside_transformation
from gbfilter.data.arguments import Arguments, convert_params
from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.filter import Filter
from gbfilter.parameters import tempering
from gbfilter.parameters.objectives import objective
from gbfilter.program.priors import Priors, find_priors
from gbfilter.program.reading import with_users_line
from gbfilter.program.sites import Site
from gbfilter.runtime.precision import working_precision


def marginalize(model: Filter | Callable[..., Any]) -> Callable[..., None]:
    """An ordinary NumPyro model over the static parameters, for NumPyro's own NUTS and SVI.

    It takes the program's arguments, samples each parameter from its prior, and adds the filter's
    log likelihood as the factor `"marginal_likelihood"`. It computes in JAX's global precision.

    Args:
        model: A program, or a `Filter` to choose the solver, the divergence and fixed `params`.
    """
    setup = setup_of(model)

    def choose(site: Site, prior: Any, initial: Array | None) -> Array:
        if initial is None:
            return numpyro.sample(site.name, prior)
        return numpyro.param(site.name, initial, constraint=prior.support)

    def marginal(*args: Any, **kwargs: Any) -> None:
        arguments = prepare(setup, args, kwargs)
        with fresh_conversions():
            values, deterministic = priors_of(setup, arguments).walk(choose)
            if not inside_transformation():
                _check_inputs(setup.fixing(convert_params(values)), arguments)
            key = jax.random.key(0)
            job = setup.fixing(values).job(key, arguments, record=False, screened=False)
            total = objective(job)
        for name, value in deterministic.items():
            numpyro.deterministic(name, value)
        numpyro.factor("marginal_likelihood", total)

    return marginal


def _check_inputs(setup: Setup, arguments: Arguments) -> None:
    """Raise for bad input. The checks run in float64, so the program must be read in that too."""
    with working_precision():
        setup.job(jax.random.key(0), arguments, record=False)


def setup_of(model: Filter | Callable[..., Any]) -> Setup:
    """The choices in a filter, or the defaults for a program."""
    return (model if isinstance(model, Filter) else Filter(model))._setup


def priors_of(setup: Setup, arguments: Arguments, optimising: bool = False) -> Priors:
    """The parameters that are left to learn."""
    divergence, noise, _ = setup.scoring
    filtered = setup.solver is not None or noise is not None or not divergence.ordinary
    diffuse = isinstance(divergence, ConjugateDivergence) and (
        setup.solver is None or setup.solver.has_diffuse_start
    )
    with with_users_line(setup.program, arguments, setup.params):
        priors = find_priors(
            setup.program, arguments, setup.params, filtered, diffuse=diffuse, optimising=optimising
        )
    if is_tempered(divergence):
        tempering.check_bounded(priors, divergence)
    return priors
