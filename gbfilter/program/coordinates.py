"""Rewrite a program in the coordinates in which its sites are Gaussian, if it is linear there.

A site such as `x ~ LogNormal(m, s)` becomes a hidden `z ~ Normal(m, s)`, and `x = exp(z)`. The
carry holds `z` where it held `x`, and each `log(x)` is read as `z`. An observed site observes the
logarithm of its data, and a factor adds the Jacobian, so the likelihood stays on the user's scale.

A joint filter treats a parameter likewise. Its prior becomes the Gaussian, in unconstrained
coordinates, that has the same median and the same central 68%.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to, transforms

from gbfilter.graph.dependence import function_label
from gbfilter.graph.flat import Graph, Op, Values, Var, trace
from gbfilter.graph.primitives import REARRANGEMENTS, data_positions
from gbfilter.numerics.links import Link
from gbfilter.program.analysis.findings import findings
from gbfilter.program.analysis.structure import Structure, interned, structure_of
from gbfilter.program.densities.custom import stock_class
from gbfilter.program.densities.families import GaussianFamily, OtherFamily, classify, unwrap
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.recording.placeholders import with_placeholders
from gbfilter.program.sites import Kind, Leaf, Place, Recording, Site

_LINKS = {transforms.ExpTransform: Link.EXP, transforms.SigmoidTransform: Link.LOGISTIC}
_GAUSSIANS = (dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_PRIOR_DRAWS = 4096
_INVERSES = {"log": Link.EXP, "logit": Link.LOGISTIC}
# These only move entries about, and so do the same in either coordinates.
_MOVES = REARRANGEMENTS - {"pad", "gather"} | {"copy"}


def in_gaussian_coordinates(model: StateSpaceModel) -> StateSpaceModel:
    """The same model as a linear Gaussian one; or else itself."""
    if (found := _rewritten(model.structure)) is None:
        return model
    return replace(model, inputs=(*model.inputs, *found[1]), structure=found[0])


def with_parameters_in_state(
    model: StateSpaceModel, parameters: Callable[[Structure], list[str]]
) -> StateSpaceModel:
    """The model with a Gaussian for each parameter's unconstrained value, if that leaves none.

    `parameters` names the static sites that a solver cannot hold in its state.
    """
    old, names = model.structure, parameters(model.structure)
    sites = tuple(site for site in old.free if site.name in names and not site.gaussian)
    families = [site.distribution for site in sites]
    if not sites or any(x.discrete or x.improper or not x.can_sample for x in families):
        return model
    new, constants = _joined(old, sites)
    if parameters(new):
        return model
    return replace(model, inputs=(*model.inputs, *constants), structure=new)


@lru_cache(maxsize=256)
def _joined(old: Structure, sites: tuple[Site, ...]) -> tuple[Structure, list[Any]]:
    return _retraced(old, dict.fromkeys(sites))


def _retraced(old: Structure, links: Mapping[Site, Link | None]) -> tuple[Structure, list[Any]]:
    types = [old.traced.types[var] for var in old.traced.inputs]
    inputs = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types]
    graph, constants, recording = trace(_Rewriter(old.traced, old.recording, links), *inputs)
    return interned(replace(structure_of(graph, recording), gaps=old.gaps)), constants


def jacobian_name(name: str) -> str:
    """The name of the factor that completes an observed site's density."""
    return f"{name}'s Jacobian"


@lru_cache(maxsize=256)
def _rewritten(old: Structure) -> tuple[Structure, list[Any]] | None:
    starts = [site for site in old.free if site not in old.coefficients]
    sites = [*starts, *old.sites(Place.STEP, Kind.LATENT, Kind.OBSERVED)]
    links = {site: link for site in sites if (link := _link_of(site))}
    if all(site.place is not Place.STEP for site in links) or old.recording.regrouped:
        return None
    new, constants = _retraced(old, links)
    return None if findings(new) else (new, constants)


def _link_of(site: Site) -> Link | None:
    family = site.family
    if not isinstance(family, OtherFamily) or family.behaviour is not None:
        return None
    blanks: list[Any] = [object()] * len(site.params)
    whole = family.rebuilt(blanks)
    if stock_class(whole) not in (dist.LogNormal, dist.TransformedDistribution):
        return None
    base = whole.base_dist
    while stock_class(base) in (dist.Independent, dist.ExpandedDistribution):
        base = base.base_dist
    is_one = len(whole.transforms) == 1 and stock_class(base) in _GAUSSIANS
    return _LINKS.get(type(whole.transforms[0])) if is_one else None


class _Rewriter:
    """Runs a graph again under a trace, knowing of some values what they are a link of."""

    def __init__(
        self, graph: Graph, recording: Recording, sites: Mapping[Site, Link | None]
    ) -> None:
        self.graph, self.recording = graph, recording
        self.sites = {site.value: (site, link) for site, link in sites.items()}
        self.links = {site.value: link for site, link in sites.items() if link}
        self.values: Values = {}
        self.inverses: Values = {}
        self.replaced: dict[str, list[Site]] = {}
        count = -1
        while count < len(self.links):  # a leaf of the carry may be a copy of another
            count = len(self.links)
            for op in graph.ops:
                if link := self._link_through(op):
                    self.links |= dict.fromkeys(op.outputs, link)
            changed = (leaf for leaf in recording.loop.carry if leaf.after in self.links)
            self.links |= {leaf.before: self.links[leaf.after] for leaf in changed}

    def _link_through(self, op: Op) -> Link | None:
        """The link of an operation's result, if it can be undone on the inputs' own inverses."""
        if op.name in _MOVES:
            found = {self.links.get(op.inputs[i]) for i in data_positions(op)} - {None}
            return found.pop() if len(found) == 1 else None
        operands = op.inputs if op.name in ("mul", "div") else op.inputs[:1]
        is_product = op.name in ("mul", "div", "pow", "integer_pow", "sqrt")
        has_link = any(self.links.get(var) is Link.EXP for var in operands)
        return Link.EXP if is_product and has_link else None

    def __call__(self, *inputs: Array) -> Recording:
        graph, loop, values = self.graph, self.recording.loop, self.values
        values |= zip(graph.inputs, inputs, strict=True)
        carried = {leaf.before for leaf in loop.carry} & self.links.keys()
        for op in graph.ops_for(jax.tree.leaves(self.recording)):
            var, undone = op.outputs[0], _INVERSES.get(function_label(op))
            if var in self.sites and var not in self.links:
                values[var] = self._parameter(self.sites[var][0], inputs[0])
            elif var in self.sites or var in carried:
                link, site = self.links[var], self.sites.get(var)
                hidden = self._site(site[0], link, inputs[0]) if site else op.results(values)[var]
                self.inverses[var], values[var] = hidden, link.forward(hidden)
            elif (
                undone
                and op.name in ("log", "custom_jvp_call")
                and self.links.get(op.inputs[0]) is undone
            ):
                values[var] = self._inverse(op.inputs[0], undone)
            else:
                values |= op.results(values)

        def rewritten(leaf: Leaf) -> Leaf:
            link = self.links.get(leaf.before)
            return Leaf(*(self._inverse(var, link) if link else values[var] for var in leaf))

        new = jax.tree.map(values.__getitem__, self.recording)
        sites = [x for site in new.sites for x in self.replaced.get(site.name, [site])]
        names = tuple(site.name for site in sites if site.place is Place.STEP)
        own = replace(new.loop, carry=tuple(map(rewritten, loop.carry)), sites=names)
        return replace(new, sites=tuple(sites), loops=(own,))

    def _parameter(self, site: Site, anchor: Array) -> Array:
        """Record what stands for a parameter, and return its value."""
        prior = site.distribution.law([self.values[var] for var in site.params]).as_numpyro()
        transform = biject_to(prior.support)
        draws = transform.inv(prior.sample(jax.random.key(0), (_PRIOR_DRAWS,)))
        low, median, high = jnp.quantile(draws, jnp.array([0.1587, 0.5, 0.8413]), axis=0)
        family, params = classify(dist.Normal(median, (high - low) / 2), median.shape, False)
        name = f"{site.name}, unconstrained"
        hidden = replace(site, name=name, family=family, params=tuple(params), is_auxiliary=True)
        hidden = with_placeholders(hidden, anchor)
        value = transform(hidden.value)
        self.replaced[site.name] = [hidden, Site(site.name, Kind.DETERMINISTIC, site.place, value)]
        return value

    def _site(self, site: Site, link: Link, anchor: Array) -> Array:
        """Record what stands for a site, and return its Gaussian value."""
        assert isinstance(site.family, OtherFamily)
        base = unwrap(site.family.rebuilt([self.values[var] for var in site.params]).base_dist)[0]
        family, params = classify(base, site.family.shape, observed=False)
        assert isinstance(family, GaussianFamily)
        new = replace(site, family=family, params=tuple(map(jnp.asarray, params)))
        if site.kind is Kind.LATENT:
            name = f"{site.name} before {link.value}"
            hidden = with_placeholders(replace(new, name=name, is_auxiliary=True), anchor)
            value, own = link.forward(hidden.value), (hidden.value,)
            shown = Site(site.name, Kind.DETERMINISTIC, site.place, value, params=own, link=link)
            self.replaced[site.name] = [hidden, shown]
            return hidden.value
        data = link.inverse(self.values[self.graph.producers[site.data].inputs[0]])
        new = with_placeholders(replace(new, data=data, link=link), anchor)
        unit = dist.Unit(jnp.where(jnp.isfinite(data), -link.log_slope(data), 0.0))
        family, params = classify(unit, unit.shape(), observed=True)
        factor = replace(site, name=jacobian_name(site.name), family=family, params=tuple(params))
        factor = with_placeholders(replace(factor, data=jnp.zeros(unit.shape())), anchor)
        self.replaced[site.name] = [new, factor]
        return new.value

    def _inverse(self, var: Var, link: Link) -> Array:
        """A value in the Gaussian coordinates, found without undoing a link wherever possible."""
        op, values = self.graph.producers.get(var), self.values
        if self.links.get(var) is link and var in self.inverses:
            return self.inverses[var]
        if link is Link.EXP and op is not None and op.name == "exp":
            return values[op.inputs[0]]
        if op is None or self.links.get(var) is not link:
            value = values[var]
            return jnp.log(value) if link is Link.EXP else jax.scipy.special.logit(value)
        if op.name in _MOVES:
            inverses = {op.inputs[i]: self._inverse(op.inputs[i], link) for i in data_positions(op)}
            return op.results(values | inverses)[var]
        first = self._inverse(op.inputs[0], link)
        if op.name in ("mul", "div"):
            return first + (1 if op.name == "mul" else -1) * self._inverse(op.inputs[1], link)
        return first * (values[op.inputs[1]] if op.name == "pow" else op.params.get("y", 0.5))
