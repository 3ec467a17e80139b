"""The smoothed moments of an observed site: each reading itself, or its posterior at a gap."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.graph.bounds import may_read_past_end
from gbfilter.numerics.circle import nearest_turn, unwrapped
from gbfilter.numerics.innovation import Noise, noise_variances
from gbfilter.numerics.roots import covariance_root, variances
from gbfilter.program.densities.laws import GaussianLaw, MixtureLaw
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Kind, Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.beliefs import Belief, Gaussian, Moments, Particles, proper
from gbfilter.solvers.time_loop import Diagnostics

_POINTS = 2048


def sites_to_fill(model: StateSpaceModel) -> frozenset[str]:
    """The observed sites that `keep` names or, if there is no `keep`, those that may have a gap.

    Traced data cannot be inspected, and is taken to be complete.
    """
    graph, recording = model.structure.graph, model.structure.recording
    sites = [site for site in model.structure.observations if not site.is_factor]
    if model.keep is not None:
        return model.keep.intersection(site.name for site in sites)

    def may_have_gap(site: Site) -> bool:
        behind = graph.ancestors([site.data])
        arrays = [x for var, x in zip(graph.inputs, model.inputs, strict=True) if var in behind]
        return (
            recording.incomplete
            or may_read_past_end(graph, behind, model.length)
            or any(np.isnan(x).any() for x in arrays if not isinstance(x, jax.core.Tracer))
        )

    return frozenset(site.name for site in sites if may_have_gap(site))


def reading_moments(
    key: Array, belief: Belief, stage: Stage, site: Site, found: Diagnostics, covariance: bool
) -> Moments:
    """The moments of an observed site, given the smoothed state and the step's diagnostics."""
    data, structure = stage.data_of(site).ravel().astype(float), stage.layout.structure
    gap = jnp.isnan(data)
    known = Moments(data, jnp.zeros_like(data), jnp.zeros(data.shape * 2) if covariance else None)

    def filled() -> Moments:
        own = replace(stage)  # what it caches must not outlive this branch
        one_scale = site.heavy_tailed and site.distribution.event_dim
        if site in own.layout.draws:  # it is fed back, and so was imputed as a part of the state
            mean, variance, matrix = belief.moments(own, site, covariance)
        elif (site.gaussian or (site.heavy_tailed and not one_scale)) and not (
            structure.dependence_of(site.params[1:]).sources
        ):
            mean, variance, matrix = _with_known_noise(belief, own, site, found, covariance)
        else:
            mean, variance, matrix = _by_sampling(key, belief, own, site, covariance)
        matrix = None if matrix is None else jnp.where(gap[:, None] & gap, matrix, 0.0)
        return Moments(jnp.where(gap, mean, data), jnp.where(gap, variance, 0.0), matrix)

    return jax.lax.cond(jnp.any(gap), filled, lambda: known).through(site.link)


def smoothed_errors(
    key: Array, belief: Belief, stage: Stage, found: Diagnostics
) -> tuple[Array, Array, Array]:
    """The mean and variance of each reading's error, in the model's units; and which are there."""
    belief = proper(belief)
    if isinstance(belief, Gaussian):
        mean, tangent = jax.linearize(stage.observation_mean, belief.mean)
        spread = jax.vmap(tangent, 1, 1)(belief.root)
    else:
        states = belief.states if isinstance(belief, Particles) else belief.sample(key, _POINTS)
        means = stage.observation_means(states)
        mean = jnp.mean(means, axis=0)
        spread = (means - mean).T / np.sqrt(len(states) - 1)
    white, _ = stage.innovation(mean, spread, stage.observation_noise()).whitened()
    return white.residual, variances(white.spread), white.observed


class _Regression(NamedTuple):
    """The errors given those of the entries that are present: `gain · errors + root · u`."""

    gain: Float[Array, "p p"]
    root: Float[Array, "p q"]

    @classmethod
    def of(cls, root: Array, seen: Array) -> "_Regression":
        units = jnp.sqrt(jnp.where(variances(root) > 0, variances(root), 1.0))
        present = jnp.where(seen[:, None], root / units[:, None], 0.0)
        gain = root @ jnp.linalg.pinv(present)
        return cls(gain * seen / units, root - gain @ present)

    def mean(self, stage: Stage, site: Site, loc: Array) -> Array:
        """The site's mean, if the mean of its distribution is `loc`."""
        data = nearest_turn(stage.data_of(site).ravel(), loc, stage.periods(site))
        return loc + self.gain @ jnp.where(jnp.isnan(data), 0.0, data - loc)


def _with_known_noise(
    belief: Belief, stage: Stage, site: Site, found: Diagnostics, covariance: bool
) -> Moments:
    """From the moments of the distribution's mean, so as exactly as the belief has those."""
    noise, shape = _noise(stage, site, found), stage.layout.shape(site.params[0])
    as_site = Site("", Kind.DETERMINISTIC, site.place, site.params[0])
    mean, variance, matrix = belief.moments(stage, as_site, covariance or noise.ndim > 1)
    rows = np.broadcast_to(np.arange(len(mean)).reshape(shape), site.distribution.shape).ravel()
    mean, matrix = mean[rows], None if matrix is None else matrix[np.ix_(rows, rows)]
    if noise.ndim == 1:
        matrix = None if matrix is None else matrix + jnp.diag(noise**2)
        return Moments(mean, variance[rows] + noise**2, matrix)
    assert matrix is not None
    errors = _Regression.of(noise, ~jnp.isnan(stage.data_of(site).ravel()))
    slope, unbounded = jnp.eye(len(mean)) - errors.gain, jnp.isinf(matrix)  # as at a diffuse start
    bounded = slope @ jnp.where(unbounded, 0.0, matrix) @ slope.T + errors.root @ errors.root.T
    matrix = jnp.where(unbounded, matrix, bounded)
    return Moments(errors.mean(stage, site, mean), jnp.diag(matrix), matrix if covariance else None)


def _noise(stage: Stage, site: Site, found: Diagnostics) -> Noise:
    """The noise that a rule has learned, or else the program's own."""
    if (learned := found.get("observation_cov")) is not None:
        rows = stage.split(jnp.arange(len(learned)))[site.name].ravel()
        if learned.ndim == 1:
            return jnp.sqrt(learned[rows])
        return covariance_root(learned[rows][:, rows])
    law = site.distribution.law(stage.evaluate_known(site.params))
    if isinstance(law, GaussianLaw):
        return law.noise
    return jnp.sqrt(law.moments(jax.random.key(0))[1]).ravel()


def _by_sampling(key: Array, belief: Belief, stage: Stage, site: Site, covariance: bool) -> Moments:
    """By the law of total variance, over weighted states."""
    state_key, draw_key = jax.random.split(key)
    points = _points(state_key, belief)
    keys = jax.random.split(draw_key, len(points.states))
    means, noises = jax.vmap(_given_state(stage, site))(points.states, keys)
    means = unwrapped(means, stage.periods(site), points.weights)
    mean, between, matrix = points.summarize(means, covariance)
    variance = between + points.average(jax.vmap(noise_variances)(noises))
    if matrix is not None:
        if noises.ndim > 2:
            matrix += jnp.einsum("n,nik,njk->ij", points.weights, noises, noises)
        matrix = jnp.fill_diagonal(matrix, variance, inplace=False)
    return Moments(mean, variance, matrix)


def _points(key: Array, belief: Belief) -> Particles:
    """Weighted states: many, because a distribution with no known moments is drawn once at each."""
    if isinstance(belief, Gaussian):
        belief = belief.quadrature() if belief.root.size else Particles(belief.mean[None])
    if not isinstance(belief, Particles):
        belief = Particles(belief.sample(key, _POINTS))
    count = len(belief.states)
    weights = jnp.full(count, 1 / count) if belief.weights is None else belief.weights
    copies = -(-_POINTS // count)
    return Particles(jnp.tile(belief.states, (copies, 1)), jnp.tile(weights / copies, copies))


def _given_state(stage: Stage, site: Site) -> Callable[[Array, Array], tuple[Array, Noise]]:
    """The site's mean and noise, given a state and the entries that are present."""
    data = stage.data_of(site)
    seen = ~jnp.isnan(data)

    def given(state: Array, key: Array) -> tuple[Array, Noise]:
        law = stage.law_of(site, state)
        core = law.core if isinstance(law, MixtureLaw) else law
        if isinstance(core, GaussianLaw) and core.root is not None:
            errors = _Regression.of(core.noise, seen.ravel())
            root = errors.root
            if isinstance(law, MixtureLaw):
                root *= jnp.sqrt(_scale_given(law, stage.site_data_near(site, data, law)))[:, None]
            return errors.mean(stage, site, core.loc.ravel()), root
        if site.distribution.event_dim:  # only a draw shows how its entries go together
            return law.sample(key).ravel().astype(float), jnp.zeros(data.size)
        mean, variance = law.moments(key)
        return mean.ravel().astype(float), jnp.sqrt(variance).ravel()

    return given


def _scale_given(law: MixtureLaw, data: Array) -> Array:
    """For each entry, the mean of its vector's random scale, given the entries that are present."""
    white, _ = law.core.innovation(data, ~jnp.isnan(data)).whitened()
    mixing = law.mixing
    distance, count = (
        x.reshape(-1, mixing.size).sum(1) for x in (white.residual**2, white.observed)
    )
    power = jnp.maximum(count, 1) / 2
    scale = jnp.exp(mixing.log_moment(power - 1, distance) - mixing.log_moment(power, distance))
    scale = jnp.where((count > 0) & jnp.isfinite(scale), scale, mixing.finite_mean())
    return jnp.repeat(scale, mixing.size)
