"""Tell a program's parameters from its state, and give their priors as NumPyro distributions."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from gbfilter.data.arguments import Arguments
from gbfilter.graph.flat import Values
from gbfilter.program.analysis.findings import Departure, findings, parameters
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.reading import read_unchecked
from gbfilter.program.recording.scaled_sites import scale_factor_name
from gbfilter.program.sites import Kind, Place, Site


class Chosen(NamedTuple):
    """The static part of a program, at one choice of its parameters."""

    values: dict[str, Array]
    deterministic: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """The priors of the parameters: the sample sites in `names`, and every free `numpyro.param`."""

    model: StateSpaceModel
    names: frozenset[str] = field(metadata={"static": True})
    starts: frozenset[str] = field(metadata={"static": True})
    """The start of a step with no latent noise, where that is integrated out."""

    def placeholders(self) -> dict[str, np.ndarray]:
        """An array of the right shape for each parameter, to stand in until it has a value."""
        return _placeholders(site for site in self._static_sites if self._is_parameter(site))

    def walk(self, choose: Callable[[Site, Any, Array | None], Array]) -> Chosen:
        """Call `choose(site, prior, initial)` in order. Only a `param` has an initial value."""
        structure, graph = self.model.structure, self.model.structure.graph
        given = dict(zip(graph.inputs, self.model.inputs, strict=True))
        chosen = Chosen({}, {})
        fixed = {site.value for site in structure.free if site.name in self.names}
        for site in self._static_sites:
            if self._is_parameter(site):
                prior = self._prior(site, dict(given))
                is_param = site.kind is Kind.PARAM
                initial = graph.evaluate(given, [site.value])[0] if is_param else None
                given[site.value] = chosen.values[site.name] = choose(site, prior, initial)
            elif (
                site.kind is Kind.DETERMINISTIC
                and structure.dependence[site.value].sources <= fixed
            ):
                (chosen.deterministic[site.name],) = graph.evaluate(given, [site.value])
        return chosen

    @property
    def _static_sites(self) -> list[Site]:
        structure = self.model.structure
        sites = (site for site in structure.recording.sites if site.place is not Place.STEP)
        return [site for site in sites if site.name not in structure.unreported]

    def _is_parameter(self, site: Site) -> bool:
        return site.kind is Kind.PARAM or site.name in self.names

    def _prior(self, site: Site, given: Values) -> Any:
        """A site's distribution, with any factor that `handlers.scale` split off it."""
        structure = self.model.structure
        graph = structure.graph
        prior = site.distribution.law(graph.evaluate(given, site.params)).as_numpyro()
        factors = [s for s in structure.recording.sites if s.name == scale_factor_name(site.name)]
        if site.distribution.can_sample and not factors:
            return prior

        def log_prob(value: Array) -> Array:
            terms = graph.evaluate(given | {site.value: value}, [s.params[0] for s in factors])
            return prior.log_prob(value) + sum(map(jnp.sum, terms))

        return _DensityOnly(log_prob, prior.support, prior.event_shape)


class _DensityOnly(dist.Distribution):
    """A prior that can be evaluated, and not sampled."""

    def __init__(self, log_prob: Callable[[Array], Array], support: Any, shape: Any) -> None:
        self._log_prob, self._support = log_prob, support
        super().__init__(event_shape=shape)

    def log_prob(self, value: Array) -> Array:
        return self._log_prob(value)


def find_priors(
    program: Callable[..., Any],
    arguments: Arguments,
    params: Mapping[str, Any],
    filtered: bool,
    *,
    diffuse: bool = True,
    optimising: bool = False,
    in_signal: bool = False,
) -> Priors:
    """Choose the parameters: the fewest static sites to fix so that the rest can join the state.

    If the step has no latent noise, every static site is a parameter, unless the user's choices
    require that the model be `filtered`. When `optimising`, the start of such a step is integrated
    out all the same, since a maximum over it would bias the others. Such a start, and a flat site,
    stay parameters unless the Kalman filter can take them and something is left to fit. `diffuse`
    says whether the solver may be that filter. With `in_signal` it is the Laplace approximation,
    which takes any observation.
    """
    whole = read_unchecked(program, arguments, params).structure
    sites = {site.name: site for site in whole.free if not site.distribution.discrete}
    plain = not (whole.step_draws or filtered)
    required = {name for name, site in sites.items() if plain or not site.gaussian}
    if plain:
        starts = (site for site in sites.values() if optimising and site not in whole.coefficients)
        optional = {site.name for site in starts if site.gaussian or site.flat}
    else:
        optional = {name for name, site in sites.items() if site.flat and diffuse}

    def closure(new: set[str]) -> tuple[frozenset[str], Structure]:
        # Gaussian sites come second: `scale * z` is affine in `z` once `scale` is fixed.
        names: set[str] = set()
        while True:
            names |= new
            behind = whole.graph.ancestors(sites[name].value for name in names)
            names |= {name for name, site in sites.items() if site.value in behind}
            values = _placeholders(sites[name] for name in names)
            rest = read_unchecked(program, arguments, params, fitted=values).structure
            if not (new := _nonlinear_sites(rest, in_signal) & sites.keys()):
                return frozenset(names), rest

    fixed, rest = closure(required - optional)
    if optional - fixed:
        linear = all(
            (f.observed and in_signal) or (f.departure is Departure.HEAVY_TAILS and not plain)
            for f in findings(rest)
        )
        has_param = bool(whole.recording.of_kind(Kind.PARAM))
        if not (linear and (fixed or (has_param and optimising))):
            fixed, rest = closure(required)
    starts_left = frozenset(optional - fixed if plain else ())
    return Priors(read_unchecked(program, arguments, params, fixed), fixed, starts_left)


def _placeholders(sites: Iterable[Site]) -> dict[str, np.ndarray]:
    return {site.name: np.ones(site.distribution.shape, jnp.result_type(float)) for site in sites}


def _nonlinear_sites(structure: Structure, in_signal: bool) -> set[str]:
    """The Gaussian static sites that would cost the filter its exactness."""
    nonlinear = set(structure.dependence_of([leaf.initial for leaf in structure.carry]).nonlinear)
    for site in structure.free:
        affine = site.params[:1] if site.gaussian else ()
        nonlinear |= structure.dependence_of(affine).nonlinear
        nonlinear |= structure.dependence_of(site.params[len(affine) :]).sources
    for site in structure.recording.of_kind(Kind.OBSERVED):
        nonlinear |= structure.dependence[site.data].sources
    names = {site.name for site in structure.free if site.value in nonlinear}
    return names.union(parameters(structure, in_signal=in_signal))
