"""The Kalman filter and smoother from a start that is flat in some directions.

Each step is that of `base.py`, with the elimination of `numerics/diffuse.py` before the analysis.
The smoother runs back along the white vector and the flat vector `δ` together.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from gbfilter.divergences.kl import is_tempered, log_peak
from gbfilter.noise.base import Context
from gbfilter.numerics.diffuse import eliminate, is_undetermined, log_volume, mapped, reduce
from gbfilter.numerics.innovation import Adjustment, Innovation, Noise, noise_variances
from gbfilter.numerics.roots import safe_sqrt, variances
from gbfilter.program.stage import Stage, Stray
from gbfilter.solvers.analysis import assess
from gbfilter.solvers.base import Info, Scoring, weight_diagnostics
from gbfilter.solvers.beliefs import Diffuse, Gaussian, Moments
from gbfilter.solvers.fit_scores import TEMPERED_EVIDENCE
from gbfilter.solvers.gaussian.base import Forecast, GaussianSolver, Link, hand_on

WILD = 30.0
"""A stray reading is distrusted beyond this many standard deviations of its noise."""


class DiffuseState(NamedTuple):
    """The carried entries are `mean + root · u + flat · δ`."""

    mean: Float[Array, " d"]
    root: Float[Array, "d d"]
    flat: Float[Array, "d k"]
    basis: Float[Array, "k k"]
    """The flat sites' own loadings on `δ`. Its columns span what the data has not determined."""

    @property
    def proper(self) -> Gaussian:
        """The belief at `δ = 0`."""
        return Gaussian(self.mean, self.root)


def init(origin: Stage, smoothing: bool) -> tuple[DiffuseState, Link | None]:
    """The state before the first step. The flat sites' share of the origin's noise is `δ`."""
    draws = origin.layout.draws
    is_flat = np.repeat([s.flat for s in draws], [s.distribution.noise_size for s in draws])
    offset, matrix = origin.transition_map()
    flat = mapped(matrix[:, is_flat], basis := jnp.eye(is_flat.sum()))
    return _hand_on(Gaussian(offset, matrix * ~is_flat), flat, basis, origin, smoothing)


def step(
    solver: GaussianSolver, context: Context, state: DiffuseState, scoring: Scoring, smoothing: bool
) -> tuple[DiffuseState, Info]:
    """Predict, spend the readings that flat directions explain, and assimilate the others."""
    stage, (carried, count) = context.stage, state.flat.shape
    prior = solver.predict(state.proper, stage)
    expected, noise = solver.observe(prior, stage), stage.observation_noise(prior.mean)
    innovation = stage.innovation(expected.mean, expected.root, noise)
    prior_flat, expected_flat = _moved_flat(state, stage)

    (mean, root), flat = prior, prior_flat
    if smoothing:  # condition the old white vector and the old `δ` along with the state
        mean = jnp.pad(mean, (0, carried + count))
        root = jnp.vstack(
            [root, jnp.eye(carried, root.shape[1]), jnp.zeros((count, root.shape[1]))]
        )
        flat = jnp.vstack([flat, jnp.zeros((carried, count)), jnp.eye(count)])
    solved = eliminate(innovation, expected_flat, jnp.vstack([flat, state.basis]))
    flat, basis = solved.flat[:-count], solved.flat[-count:]
    solved = solved._replace(target_gain=solved.target_gain[:-count])
    scale = _error_scale(scoring, context, innovation, noise)
    if stage.stray is not None:
        trust = _trust(stage.stray, solved.used, noise)
        scale, trusted = jnp.maximum(scale, lax.rsqrt(trust)), jnp.where(solved.used, 1.0, trust)
    rest = reduce(innovation, solved, root, scale)
    judged = (
        rest.innovation if stage.stray is None else rest.innovation.adjusted(Adjustment(trusted))
    )
    _, analysis, diagnostics, variance, memory = assess(scoring, context, judged, noise, rest.root)
    if stage.stray is not None:
        diagnostics["weight"] *= weight_diagnostics(trust, stage.observed)["weight"]
        if "entry_weight" in diagnostics:
            diagnostics["entry_weight"] *= trust
    posterior = Gaussian(mean + rest.shift + analysis.shift, analysis.root)

    # The volumes cancel once all is determined. Until then they make the measure orthonormal.
    explained = solved.log_jacobian + log_volume(state.basis) - log_volume(basis)
    if is_tempered(scoring.divergence):
        rate, used = scoring.divergence.learning_rate, solved.used
        peak = log_peak(innovation.select(jnp.arange(len(used)), used))
        diagnostics[TEMPERED_EVIDENCE] += (
            explained + (rate - 1) * peak - jnp.sum(used) * jnp.log(rate) / 2
        )
        untempered = reduce(innovation, solved, root).innovation
        diagnostics["log_predictive"] = untempered.analyse().log_density
    diagnostics["log_predictive"] += explained
    diagnostics["num_diffuse"] = jnp.sum(is_undetermined(basis.T), dtype=jnp.int32)

    variance = jnp.where(
        is_undetermined(expected_flat), jnp.inf, variances(expected.root) + variance
    )
    state, link = _hand_on(posterior, flat, basis, stage, smoothing)
    whole = slice(stage.state_size)
    return state, Info(
        Diffuse(prior, prior_flat),
        Diffuse(posterior.rows(whole), flat[whole]),
        Moments(expected.mean, variance),
        diagnostics,
        link,
        memory,
        rest.innovation if scoring.noise is None else None,
    )


def forecast(proper: Forecast, state: DiffuseState, stage: Stage) -> Forecast:
    """The forecast from this state, given that from its proper part."""
    flat = _moved_flat(state, stage)[1]
    solved = eliminate(proper.innovation, flat, state.basis)
    no_targets = jnp.zeros((len(state.basis), proper.innovation.spread.shape[1]))
    return Forecast(
        proper.mean,
        jnp.where(is_undetermined(flat), jnp.inf, proper.variance),
        reduce(proper.innovation, solved, no_targets).innovation,
        solved.log_jacobian + log_volume(state.basis) - log_volume(solved.flat),
    )


def _moved_flat(state: DiffuseState, stage: Stage) -> tuple[Array, Array]:
    """The flat directions of the next state, and of the observation's mean."""
    flat = mapped(stage.transition_parts()[1], state.flat)
    return flat, mapped(stage.observation_map().matrix, flat)


class Determined(NamedTuple):
    """A `DiffuseState` that is known when compiling to have no flat direction left."""

    proper: Gaussian
    basis: Float[Array, "k k"]

    def restored(self) -> DiffuseState:
        """The same in the form that checkpoints and the smoother take."""
        flat = jnp.zeros((len(self.proper.mean), len(self.basis)))
        return DiffuseState(*self.proper, flat, self.basis)


def after_ordinary_step(state: Determined, proper: Gaussian, info: Info) -> tuple[Determined, Info]:
    """The outcome of an ordinary step, with the shapes that `step` would have given it."""
    info.diagnostics["num_diffuse"] = jnp.zeros((), jnp.int32)
    if (link := info.link) is not None:
        count = len(state.basis)
        rounds = min(count, len(info.forecast.mean))
        own, earlier = link.state, link.earlier
        link = Link(
            own._replace(root=jnp.pad(own.root, ((0, 0), (0, rounds)))),
            jnp.pad(link.state_gain, ((0, 0), (0, count))),
            Gaussian(
                jnp.pad(earlier.mean, (0, count)), jnp.pad(earlier.root, ((0, count), (0, rounds)))
            ),
            jnp.pad(link.earlier_gain, (0, count)),
        )
    return state._replace(proper=proper), info._replace(link=link)


def last_message(state: DiffuseState) -> tuple[Gaussian, Array]:
    """The last white vector and `δ`, laid end to end: their proper part and their flat part."""
    size, count = state.flat.shape
    root = block_diag(jnp.eye(size), jnp.zeros((count, count)))
    return Gaussian(jnp.zeros(size + count), root), jnp.eye(size + count, count, -size)


def _error_scale(
    scoring: Scoring, context: Context, innovation: Innovation, noise: Noise
) -> Array | float:
    """How much wider than the model's the error of a reading is, before its value is seen.

    A reading that a flat direction explains has no residual by which to judge it.
    """
    if is_tempered(scoring.divergence):
        return scoring.divergence.learning_rate**-0.5
    if scoring.noise is None:
        return 1.0
    expected, stated = assess(scoring, context, innovation, noise).variance, noise_variances(noise)
    usable = jnp.isfinite(expected) & (stated > 0)
    return safe_sqrt(jnp.where(usable, expected, 1.0) / jnp.where(usable, stated, 1.0))


def _trust(stray: Stray, used: Array, noise: Noise) -> Array:
    """The weight of each reading that has no sound forecast to be judged against, and else 1.

    It makes the error of a stray reading about as large as its distance from the others.
    """
    unit = safe_sqrt(noise_variances(noise))
    distance = jnp.where((used | stray.repeated) & (unit > 0), stray.distance, 0.0)
    excess = distance / jnp.where(unit > 0, unit, 1.0) - WILD
    return 1 / (1 + jnp.clip(excess, 0.0, jnp.finfo(unit.dtype).max ** 0.25) ** 2)


def _hand_on(
    posterior: Gaussian, flat: Array, basis: Array, stage: Stage, smoothing: bool
) -> tuple[DiffuseState, Link | None]:
    """As `hand_on`, with gains that take the new white vector and then the new `δ`."""
    proper, link = hand_on(posterior, stage, smoothing)
    if link is not None:
        link = link._replace(
            state_gain=jnp.hstack([link.state_gain, flat[: stage.state_size]]),
            earlier_gain=jnp.hstack([link.earlier_gain, flat[stage.state_size :]]),
        )
    return DiffuseState(*proper, flat[: stage.carried_size], basis), link
