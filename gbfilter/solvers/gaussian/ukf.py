"""The unscented Kalman filter (Nakabayashi, §2.1.3; Hao, 2023, §2.1.3), on covariance roots."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.numerics.circle import nearest_turn
from gbfilter.numerics.roots import compress, variances
from gbfilter.program.analysis.findings import has_additive_noise
from gbfilter.program.stage import Affine, Stage
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.beliefs import Gaussian
from gbfilter.solvers.gaussian.base import GaussianSolver, with_noise

# A step is far from linear if the linear fit misses this share of a variance. A run is doubted if
# it has enough such steps, both as a share and in number: a wide start alone causes a few.
_FAR_FROM_LINEAR, _SHARE_OF_STEPS, _FEWEST_STEPS = 0.25, 0.5, 5


@dataclass(frozen=True)
class UKF(GaussianSolver):
    """The unscented Kalman filter and smoother, for a small nonlinear Gaussian model.

    For a state of `n` entries it passes `2n + 1` sigma points through each step, and fits a
    Gaussian to them.

    Args:
        alpha: The points lie `alpha · √(n + kappa)` standard deviations from the mean.
        beta: Extra weight on the centre in the covariance; 2 suits a Gaussian.
        kappa: See `alpha`. By default it is `3 − n`.
        rule: `"unscented"`, or `"cubature"` for the cubature Kalman filter, which has
            `alpha=1, beta=0, kappa=0`.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.UKF())
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float | None = None
    rule: Literal["unscented", "cubature"] = "unscented"

    accuracy = "not exact: it fits a Gaussian to sigma points at each step"
    remedy = "an ensemble solver with inflation, or gb.ParticleFilter()"

    def __post_init__(self) -> None:
        self._require_choice("rule", ("unscented", "cubature"))
        self._require_number("alpha")
        self._require_number("beta", closed=True)
        if self.kappa is not None:
            self._require_number("kappa", -math.inf)
        if self.rule == "cubature" and (self.alpha, self.beta, self.kappa) != (1, 2, None):
            raise ValueError(
                "The cubature rule fixes UKF's `alpha`, `beta` and `kappa`: omit them."
            )

    def step(
        self, key: Array, state: Gaussian, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Gaussian, Info]:
        after, info = super().step(key, state, stage, scoring, smoothing)
        info.diagnostics["nonlinearity"] = jax.lax.stop_gradient(self._nonlinearity(info, stage))
        return after, info

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        shares = np.asarray(diagnostics.get("nonlinearity", np.zeros(1)))
        counts = np.sum(shares > _FAR_FROM_LINEAR, axis=0)  # for each series of a plate
        found = super().warnings(diagnostics, scoring)
        if found or counts.max() < max(_FEWEST_STEPS, _SHARE_OF_STEPS * len(shares)):
            return found
        return [
            f"The model is far from linear over the belief at {counts.max()} of {len(shares)} "
            "steps, so the posterior may be skewed or have several modes, and the UKF's Gaussian "
            "may be far from it. Use solver=gb.ParticleFilter(); see diagnostics['nonlinearity']."
        ]

    def _nonlinearity(self, info: Info, stage: Stage) -> Array:
        """The largest share of a predicted variance that the linear fit to the points misses.

        It is 0 at a step with no reading, where the points' moments are all that is needed.
        """
        prior, layout = info.predicted, stage.layout
        assert isinstance(prior, Gaussian)
        inputs = stage.carried_size + (0 if has_additive_noise(layout) else stage.noise_size)
        mean, root = prior.rows(slice(stage.observed_size))
        shares = [_share(root[:, inputs : 2 * inputs], mean, variances(root))]
        if not layout.observes_affinely:
            curvatures = self.observe(prior, stage).root[:, prior.root.shape[1] :]
            share = _share(curvatures, info.forecast.mean, info.forecast.variance)
            shares.append(jnp.where(stage.observed, share, 0.0))
        return jnp.where(jnp.any(stage.observed), jnp.max(jnp.concatenate(shares), initial=0), 0.0)

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        if not has_additive_noise(stage.layout):
            return self._transform(stage.joint_transition, with_noise(carried, stage))
        still = jnp.zeros(stage.noise_size)
        moved = self._transform(lambda x: stage.transition(x, still), carried)
        loading = Affine.of(partial(stage.transition, carried.mean), stage.noise_size).matrix
        return Gaussian(moved.mean, jnp.hstack([moved.root, loading]))

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        if stage.layout.observes_affinely:
            return prior.through(stage.observation_map())
        # Sigma points lie along a Cholesky factor; `axes` leads back to the prior's own columns.
        size, width = stage.observed_size, prior.root.shape[1]
        loadings = compress(jnp.vstack([prior.root[:size], jnp.eye(width)]), size).loadings
        factor, axes = loadings[:size], loadings[size:]
        square = Gaussian(prior.mean, jnp.pad(factor, ((0, stage.state_size - size), (0, 0))))
        mean, root = self._transform(stage.observation_mean, square, stage.observation_periods())
        return Gaussian(mean, jnp.hstack([root[:, :size] @ axes.T, root[:, size:]]))

    def _transform(
        self, fn: Callable[[Array], Array], belief: Gaussian, periods: Array | None = None
    ) -> Gaussian:
        """The unscented transform, as a root: a slope, then a curvature, for each input column.

        The usual weighted covariance is `Σ slope² + Σ curvature² / γ² + (β − α²) bias²`. Taking a
        multiple of the bias from each curvature absorbs the last term, whatever its sign.
        """
        n = belief.root.shape[1]
        if n == 0:
            centre = fn(belief.mean)
            return Gaussian(centre, jnp.zeros((len(centre), 0)))
        alpha, beta, kappa = self._settings(n)
        gamma2 = alpha**2 * (n + kappa)
        offsets = math.sqrt(gamma2) * belief.root.T
        images = jax.vmap(fn)(belief.mean + jnp.vstack([offsets, -offsets, 0 * belief.mean]))
        images = nearest_turn(images, images[-1], periods)
        above, below, centre = images[:n], images[n:-1], images[-1]
        slopes, curvatures = (above - below) / 2, (above + below) / 2 - centre
        bias = jnp.sum(curvatures, axis=0) / gamma2
        share = gamma2 / n * (1 - math.sqrt((alpha**2 * kappa + n * beta) / gamma2))
        root = jnp.vstack([slopes, curvatures - share * bias]).T / math.sqrt(gamma2)
        return Gaussian(centre + bias, root)

    def _settings(self, n: int) -> tuple[float, float, float]:
        if self.rule == "cubature":
            return 1.0, 0.0, 0.0
        kappa = 3 - n if self.kappa is None else self.kappa
        if n + kappa <= 0 or self.alpha**2 * kappa + n * self.beta < 0:
            raise ValueError(
                f"{self} can give a negative variance in {n} dimensions. Raise `kappa` or `beta` "
                "until n + kappa > 0 and alpha² · kappa + n · beta ≥ 0."
            )
        return self.alpha, self.beta, kappa


def _share(curvatures: Array, mean: Array, variance: Array) -> Array:
    """The curvatures' share of each variance; 0 where that is no more than rounding error."""
    spread = variance > (100 * jnp.finfo(mean.dtype).eps * mean) ** 2
    return jnp.where(spread, variances(curvatures) / jnp.where(spread, variance, 1.0), 0.0)
