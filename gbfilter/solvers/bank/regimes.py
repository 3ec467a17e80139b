"""A program's own discrete draws and Student-t scales as the regimes of a step."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.graph.flat import Var
from gbfilter.numerics.innovation import Noise
from gbfilter.numerics.mixing import STUDENT_NODES, student_scales
from gbfilter.program.analysis.discrete import choices, count_choices, regimes_of
from gbfilter.program.analysis.state_vector import Layout, pack
from gbfilter.program.densities.families import as_student
from gbfilter.program.sites import Kind, Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.bank.hypotheses import IMPOSSIBLE, take


class Choice(NamedTuple):
    """The values of the discrete sites, and the node of each Student-t's random scale."""

    values: Any
    nodes: Any


def student_sites(layout: Layout) -> list[Site]:
    """The step's Student-t sites, latent ones first."""
    sites = dict.fromkeys(layout.draws + layout.observations)
    return [site for site in sites if site.distribution.is_student]


def count_events(layout: Layout) -> int:
    """The number of children that each hypothesis has."""
    scales = sum(map(_count_scales, student_sites(layout)))
    return count_choices(regimes_of(layout.draws)) * STUDENT_NODES**scales


def _count_scales(site: Site) -> int:
    family = site.distribution
    return math.prod(family.shape[: len(family.shape) - family.event_dim])


@dataclass(frozen=True, eq=False, kw_only=True)
class Conditioned(Stage):
    """A step whose discrete draws and random scales are given, so that all else is Gaussian."""

    choice: Choice

    @property
    def noise_size(self) -> int:
        return super().noise_size + self.layout.size([s.value for s in self._latent_students])

    def samplers(self, noise: Array, key: Array | None) -> dict[Var, Callable[..., Array]]:
        draws, students = super().samplers(noise, key), self._latent_students
        for var, value in self._regimes.items():
            draws[var] = partial(lambda value, *_: value, value)
        whites = self.layout.unpack([s.value for s in students], noise[super().noise_size :])
        for site in students:
            draws[site.value] = partial(self._student_draw, site, whites[site.value])
        return draws

    def observation_noise(self, state: Array | None = None) -> Noise:
        noise = super().observation_noise(state)
        state = jnp.zeros(self.state_size) if state is None else state
        factors = [
            self._scales(site, law)[0] if site.heavy_tailed else jnp.ones(site.distribution.shape)
            for site, law in self.observation_laws(state)
        ]
        return (noise.T * pack(factors)).T

    def log_prior(self, carried: Array) -> Array:
        """The choice's log probability, which depends only on the carry's discrete entries."""
        layout, total = self.layout, jnp.zeros(())
        given = self._blank | self.known | layout.unpack(layout.previous, carried) | self._regimes
        for site in regimes_of(layout.draws) + student_sites(layout):
            params = layout.structure.graph.evaluate(given, site.params)
            if site.distribution.is_student:
                total += self._scales(site, as_student(site.distribution, params))[1]
            else:
                value = given[site.value].astype(float)
                total += site.distribution.law(params).log_prob(value, jnp.ones(value.shape, bool))
        return jnp.maximum(total, IMPOSSIBLE)

    @property
    def _regimes(self) -> dict[int, Array]:
        sites = regimes_of(self.layout.draws)
        return self.layout.unpack([site.value for site in sites], self.choice.values)

    @property
    def _latent_students(self) -> list[Site]:
        return [site for site in student_sites(self.layout) if site.kind is Kind.LATENT]

    def _scales(self, site: Site, law: Any) -> tuple[Array, Array]:
        """The factor on each entry's spread, and the log probability of the site's nodes."""
        before = itertools.takewhile(lambda other: other != site, student_sites(self.layout))
        start, count = sum(map(_count_scales, before)), _count_scales(site)
        chosen = jax.nn.one_hot(self.choice.nodes[start : start + count], STUDENT_NODES)
        log_scales, log_weights = student_scales(jnp.broadcast_to(law.mixing.shape, (count,)))
        factors = jnp.repeat(jnp.exp(jnp.sum(chosen * log_scales, axis=1) / 2), law.mixing.size)
        return factors.reshape(site.distribution.shape), jnp.sum(chosen * log_weights)

    def _student_draw(self, site: Site, white: Array, *inputs: Array) -> Array:
        law = as_student(site.distribution, inputs[:-1])
        error = law.core.draw(white.ravel(), white) - law.core.loc
        return (law.core.loc + self._scales(site, law)[0] * error).astype(white.dtype)


@dataclass(frozen=True, eq=False)
class ListedRegimes:
    """One child for every joint value of the discrete draws and the scales' quadrature nodes."""

    stage: Stage

    def first(self, key: Array, count: int) -> tuple[Any, Array]:
        """The regime and the log weight of each of `count` hypotheses, at the origin."""
        listed = np.arange(count) < len(self._choices.values)
        regimes = take(self._choices, np.arange(count) % len(self._choices.values))
        log_priors = jax.vmap(lambda own: self.given(own).log_prior(jnp.zeros(0)))(regimes)
        return regimes, jnp.where(listed, log_priors, IMPOSSIBLE)

    def next(self, key: Array, carried: Array) -> tuple[Any, Float[Array, "hypotheses regimes"]]:
        """The regimes that may follow each hypothesis' mean, and their log probabilities."""
        prior = jax.vmap(lambda mean, regime: self.given(regime).log_prior(mean), (None, 0))
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(carried), *x.shape)), self._choices)
        return each, jax.vmap(prior, (0, None))(carried, self._choices)

    def given(self, regime: Choice) -> Conditioned:
        """The step in one regime, where all noise is Gaussian."""
        settings = {field.name: getattr(self.stage, field.name) for field in fields(Stage)}
        return Conditioned(**settings, choice=regime)

    @cached_property
    def _choices(self) -> Choice:
        layout = self.stage.layout
        scales = sum(map(_count_scales, student_sites(layout)))
        values = choices(regimes_of(layout.draws))
        nodes = np.array(list(itertools.product(range(STUDENT_NODES), repeat=scales)), int)
        return Choice(np.repeat(values, len(nodes), axis=0), np.tile(nodes, (len(values), 1)))


@dataclass(frozen=True, eq=False)
class SampledRegimes:
    """One child for each hypothesis, whose regime is a random key that fixes its draws.

    The methods are those of `ListedRegimes`.
    """

    stage: Stage

    def first(self, key: Array, count: int) -> tuple[Any, Array]:
        return jax.random.bits(key, (count, 2), jnp.uint32), jnp.full(count, -math.log(count))

    def next(self, key: Array, carried: Array) -> tuple[Any, Array]:
        return jax.random.bits(key, (len(carried), 1, 2), jnp.uint32), jnp.zeros((len(carried), 1))

    def given(self, regime: Array) -> Stage:
        return replace(self.stage, key=jax.random.wrap_key_data(regime, impl="threefry2x32"))


def in_first_regime(stage: Stage) -> Stage:
    """The step with each discrete draw at its first value, and each random scale in its middle."""
    layout = stage.layout
    sites = regimes_of(layout.draws)
    values = [jnp.full(s.distribution.shape, (s.distribution.support or (0,))[0]) for s in sites]
    nodes = np.full(sum(map(_count_scales, student_sites(layout))), STUDENT_NODES // 2)
    return ListedRegimes(replace(stage, key=jax.random.key(0))).given(Choice(pack(values), nodes))
