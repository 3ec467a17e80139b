"""The program over its parameters alone."""

from collections.abc import Callable
from typing import Any

import jax
import numpyro
from jax import Array

from gbfilter.compat.jax_state import fresh_conversions, inside_transformation
from gbfilter.data.arguments import Arguments, convert_params
from gbfilter.engine.passes import outputs
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.planning.time_steps import prepare
from gbfilter.filter import Filter
from gbfilter.parameters.objective.free_sites import priors_of, warn_of_laplace, with_laplace
from gbfilter.program.sites import Site
from gbfilter.runtime.precision import own_settings, working_precision


def marginalize(model: Filter | Callable[..., Any]) -> Callable[..., None]:
    """Integrate the states out of a model, for use with NumPyro's own NUTS and SVI.

    Args:
        model: A NumPyro program with a prior on each parameter. Pass a `Filter` instead to choose
            the solver, the divergence, the noise rule or `params` that stay fixed.

    Returns:
        A NumPyro model that takes the program's arguments, samples each parameter from its prior,
        and adds the filter's log likelihood as the factor `"marginal_likelihood"`. It computes in
        JAX's global precision.

    Examples:
        >>> import jax, numpyro.distributions as dist, gbfilter as gb
        >>> from functools import partial
        >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
        >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
        >>> from numpyro.handlers import seed, trace
        >>> list(trace(seed(gb.marginalize(model), key)).get_trace(y))
        ['noise', 'marginal_likelihood']
    """
    chosen, warned = setup_of(model), False

    def choose(site: Site, prior: Any, initial: Array | None) -> Array:
        if initial is None:
            return numpyro.sample(site.name, prior)
        return numpyro.param(site.name, initial, constraint=prior.support)

    def marginal(*args: Any, **kwargs: Any) -> None:
        nonlocal warned
        arguments = prepare(chosen, args, kwargs)
        with own_settings(float64=False), fresh_conversions():
            setup = with_laplace(chosen, arguments)
            if setup is not chosen and not warned:
                warn_of_laplace()
                warned = True
            setup = setup.in_order_of(arguments)
            values, deterministic = priors_of(setup, arguments).walk(choose)
            if not inside_transformation():
                _check_inputs(setup.at(convert_params(values)), arguments)
            key = jax.random.key(0)
            job = setup.at(values).job(key, arguments, record=False, screened=False)
            total = outputs.fit_score(job).total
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
