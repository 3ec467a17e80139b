"""The variational Kalman filter of Das, Duersch and Catanach, in linear time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from gbfilter.graph.sparsity import colouring
from gbfilter.noise.base import Context
from gbfilter.numerics.innovation import noise_root
from gbfilter.numerics.roots import compress, safe_sqrt, symmetric_root, variances
from gbfilter.program.analysis.findings import parameters
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Site
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import analysis_notes, assess, gaussian_objection, lost_track
from gbfilter.solvers.base import Info, Scoring, Solver
from gbfilter.solvers.beliefs import Belief, Moments
from gbfilter.solvers.ensemble.gain import ObservationSpace
from gbfilter.solvers.mean_field.belief import Colours, Independent
from gbfilter.solvers.mean_field.h_infinity import inflate
from gbfilter.solvers.mean_field.projections import Correlation, above_rounding, project

# A site with no more entries than this is differentiated row by row, and needs no colours.
_FEW_ROWS = 32


class State(NamedTuple):
    """The projected belief, and the covariance before projection: `diag(diagonal) − removed²`."""

    mean: Float[Array, " d"]
    variance: Float[Array, " d"]
    diagonal: Float[Array, " d"]
    removed: Float[Array, "d p"]
    no_data: Float[Array, " d"]
    """The variances given no data, which bound the H∞ correction."""


class Sparsity(NamedTuple):
    """The sparsity patterns of a model's Jacobians, as colourings of their columns."""

    origin: Colours
    step: Colours
    sites: dict[str, Colours]


@dataclass(frozen=True)
class MeanField(Solver):
    """A variational Kalman filter for a state that is too large for a covariance matrix.

    It keeps one variance for each entry, and drops the correlations after every step. Without
    `h_infinity` it is badly overconfident whenever the data correlates the entries.

    Args:
        projection: `"kl"` matches the marginal variances, `"reverse_kl"` maximises the ELBO, and
            `"l2"` minimises the information pseudometric.
        h_infinity: Inflate the variances to make up for the lost correlations. The filter then
            learns more slowly, and with `"l2"` its intervals hold.

    References:
        Das, Duersch and Catanach, *Variational Kalman Filtering with H∞-Based Correction for Robust
        Bayesian Learning in High Dimensions*.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.MeanField("l2"))
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    projection: Literal["kl", "reverse_kl", "l2"] = "kl"
    h_infinity: bool = False
    _sparsity: Sparsity | None = field(default=None, init=False, repr=False, compare=False)

    gaussian = True
    _traced = ("_sparsity",)

    def __post_init__(self) -> None:
        self._require_choice("projection", ("kl", "reverse_kl", "l2"))

    @property
    def accuracy(self) -> str:  # type: ignore[override]
        """What a plan says of the answer."""
        caution = "" if self.h_infinity else ", and without `h_infinity` is often overconfident"
        return f"approximate: it drops all correlations after each step{caution}"

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        return gaussian_objection(model, scoring)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return analysis_notes(model)

    def parameters(self, structure: Structure) -> list[str]:
        return parameters(structure, linearised=True)

    def precompute(self, model: StateSpaceModel) -> "MeanField":
        """Find the Jacobians' sparsity, valid for any value of an input given only by its type."""
        blank = {i: x for i, x in enumerate(model.inputs) if isinstance(x, jax.ShapeDtypeStruct)}
        varying = blank, jax.eval_shape(StateSpaceModel.first_inputs, model)
        first, origin, final = Stage(model.layout, {}), model.origin(), model.final()

        def colours(fn: Callable[[Stage, Array], Array], size: int, stage: Stage) -> Colours:
            def at_any_step(x: Array, varying: Any) -> Array:
                own, step = varying
                inputs = tuple(own.get(i, value) for i, value in enumerate(model.inputs))
                filled = replace(model, inputs=inputs)
                if stage is first:
                    return fn(filled.stage(*step), x)
                return fn(filled.origin() if stage is origin else filled.final(), x)

            found = colouring(at_any_step, size, varying)
            return Colours(jnp.asarray(found, jnp.int32), int(found.max(initial=0)) + 1)

        sites = {
            site.name: colours(partial(_read, site), stage.state_size, stage)
            for stage in (first, final)
            for site in stage.layout.sites
            if site.value not in stage.layout.state and stage.layout.size([site.value]) > _FEW_ROWS
        }
        start = colours(Stage.joint_transition, origin.noise_size, origin)
        step = colours(Stage.joint_transition, first.carried_size + first.noise_size, first)
        solver = replace(self)
        object.__setattr__(solver, "_sparsity", Sparsity(start, step, sites))
        return solver

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[State, None]:
        assert self._sparsity is not None
        size = origin.carried_size
        mean, tangent = jax.linearize(origin.joint_transition, jnp.zeros(origin.noise_size))
        variance = self._sparsity.origin.variances(tangent, jnp.ones(origin.noise_size))[:size]
        removed = jnp.zeros((size, origin.layout.structure.observation_size))
        return State(mean[:size], variance, variance, removed, variance), None

    def step(
        self, key: Array, state: State, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[State, Info]:
        assert self._sparsity is not None
        size, colours = stage.carried_size, self._sparsity.sites
        inputs = jnp.pad(state.mean, (0, stage.noise_size))
        mean, tangent = jax.linearize(stage.joint_transition, inputs)
        rows = jax.jacrev(lambda z: stage.observation_mean(stage.joint_transition(z)))(inputs)
        expected, noise = stage.observation_mean(mean), stage.observation_noise(mean)
        innovation = stage.innovation(expected, rows, noise)

        def moved(variance: Array) -> tuple[Array, Array]:
            assert self._sparsity is not None
            scale = jnp.pad(safe_sqrt(variance), (0, stage.noise_size), constant_values=1)
            return scale, self._sparsity.step.variances(tangent, scale)

        variance, no_data, found = state.variance, state.no_data, {}
        if self.h_infinity:
            error = jnp.hstack([innovation.spread[:, size:], noise_root(innovation.filled_noise())])
            unprojected = (state.diagonal, state.removed)
            variance, found["gamma"] = inflate(
                variance, no_data, unprojected, innovation.spread[:, :size], error @ error.T
            )
            no_data = jnp.minimum(moved(no_data)[1][:size], jnp.finfo(no_data.dtype).max ** 0.5)
        scale, ahead = moved(variance)
        prior = Independent(mean, ahead, colours)
        innovation = innovation._replace(spread=innovation.spread * scale)
        adjustment, _, diagnostics, error_variance, memory = assess(
            scoring, Context(key, stage), innovation, noise
        )

        adjusted = innovation.adjusted(adjustment)
        gain = ObservationSpace.of(adjusted)
        loadings = jax.vmap(tangent, out_axes=1)(gain.spread * scale)
        marginals, correlation = _posterior(prior.variance, loadings, gain, size)
        factors, optimiser = project(self.projection, correlation)
        mean += loadings @ gain.whiten(adjusted.residual)
        posterior = Independent(mean, marginals.at[:size].multiply(factors), colours)

        removed = safe_sqrt(marginals[:size, None]) * correlation.factor
        diagonal = marginals[:size] + variances(removed)
        state = State(mean[:size], posterior.variance[:size], diagonal, removed, no_data)
        forecast = Moments(expected, variances(rows * scale) + error_variance)
        return state, Info(
            prior, posterior, forecast, diagnostics | found | optimiser, None, memory
        )

    def carried(self, state: State) -> Belief:
        assert self._sparsity is not None
        return Independent(state.mean, state.variance, self._sparsity.sites)

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        found = lost_track(
            diagnostics,
            "a solver that keeps correlations" if self.h_infinity else "`h_infinity=True`",
        )
        if (
            failed := np.flatnonzero(~diagnostics.get("projection_converged", np.ones(1, bool)))
        ).size:
            found.append(
                f"The L² projection did not converge at {len(failed)} step(s), first at step "
                f'{failed[0]}. Give every sensor some noise, or use projection="kl".'
            )
        return found


def _read(site: Site, stage: Stage, state: Array) -> Array:
    return stage.read(site, state)


def _posterior(
    prior: Array, loadings: Array, gain: ObservationSpace, size: int
) -> tuple[Array, Correlation]:
    """The marginal variances after the analysis, and the carried entries' correlations.

    The variances are exact. The correlations are those that the observation induces, which is all
    of them if the dynamics is diagonal.
    """
    units = safe_sqrt(prior)[:, None]
    relative = loadings / jnp.where(units == 0, 1, units)
    from_noise = variances(relative @ gain.noise)  # Joseph's form, so that a vague prior is safe
    marginals = prior * (from_noise + above_rounding(1 - variances(relative) - from_noise))

    relative = relative[:size]
    elsewhere = gain.spread @ gain.spread.T - relative.T @ relative
    elsewhere = jnp.sign(elsewhere) * above_rounding(jnp.abs(elsewhere))
    noise = compress(
        jnp.hstack([gain.noise, symmetric_root(elsewhere)[0]]), len(elsewhere)
    ).loadings
    return marginals, Correlation.from_precision(solve_triangular(noise, relative.T, lower=True).T)
