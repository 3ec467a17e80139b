"""A program's own discrete draws and Student-t scales as the events of a step."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.numerics.innovation import Noise
from gbfilter.numerics.mixing import STUDENT_NODES, student_scales
from gbfilter.program.analysis.discrete import choices, count_choices, regimes_of
from gbfilter.program.analysis.state_vector import Layout, pack
from gbfilter.program.densities.families import as_student
from gbfilter.program.sites import Kind, Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.gaussian_sum.hypotheses import (
    IMPOSSIBLE,
    Advance,
    Branching,
    Children,
    Hypotheses,
)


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
        return self._plain.noise_size + self.layout.size([s.value for s in self._latent_students])

    def transition(self, carried: Array, noise: Array, key: Array | None = None) -> Array:
        layout, plain = self.layout, self._plain
        draws = plain.samplers(noise, key)
        for var, value in self._regimes.items():
            draws[var] = partial(lambda value, *_: value, value)
        students = self._latent_students
        whites = layout.unpack([site.value for site in students], noise[plain.noise_size :])
        for site in students:
            draws[site.value] = partial(self._student_draw, site, whites[site.value])
        return pack(plain.moved(carried, draws, layout.state))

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

    @cached_property
    def _plain(self) -> Stage:
        return Stage(self.layout, self.known, complete=self.complete)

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
class RegimeBranching(Branching):
    """One child for every joint value of the discrete draws and the scales' quadrature nodes."""

    stage: Stage

    def first(self, count: int) -> tuple[Callable[[Array], Stage], Array, Array]:
        listed = np.arange(count) < len(self._choices.values)
        choice = jax.tree.map(
            lambda x: jnp.asarray(np.resize(x, (count, x.shape[1]))), self._choices
        )
        log_priors = jax.vmap(lambda own: self.given(own).log_prior(jnp.zeros(0)))(choice)
        return (
            lambda index: self.given(jax.tree.map(lambda x: x[index], choice)),
            jnp.where(listed, log_priors, IMPOSSIBLE),
            jnp.zeros((count, 0)),
        )

    def given(self, event: Choice) -> Conditioned:
        return Conditioned(self.stage.layout, self.stage.known, choice=event)

    def children(self, key: Array, state: Hypotheses, advance: Advance) -> Children:
        events = jax.tree.map(jnp.asarray, self._choices)
        prior = jax.vmap(lambda mean, event: self.given(event).log_prior(mean), (None, 0))
        log_priors = jax.vmap(prior, (0, None))(state.mean, events)
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(state.mean), *x.shape)), events)
        memory: Float[Array, "hypotheses events 0"] = jnp.zeros((*log_priors.shape, 0))
        return Children(each, log_priors, memory, *advance(events, True))

    @cached_property
    def _choices(self) -> Choice:
        layout = self.stage.layout
        scales = sum(map(_count_scales, student_sites(layout)))
        values = choices(regimes_of(layout.draws))
        nodes = np.array(list(itertools.product(range(STUDENT_NODES), repeat=scales)), int)
        return Choice(np.repeat(values, len(nodes), axis=0), np.tile(nodes, (len(values), 1)))
