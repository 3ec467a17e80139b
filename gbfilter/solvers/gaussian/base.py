"""The square-root filter and smoother that all Gaussian solvers share.

The belief is `mean + root · u` with `u` white. A step takes `u`, the process noise and the
observation to a new white vector by orthogonal transformations alone, and the smoother runs back
along those. It equals that of Rauch, Tung and Striebel (1965), but inverts no covariance, so it
stays accurate when the process noise is singular or absent.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from gbfilter.noise.base import Context
from gbfilter.numerics.innovation import Innovation, Noise, noise_variances
from gbfilter.numerics.roots import compress, variances
from gbfilter.program.analysis.findings import parameters
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import analysis_notes, assess, gaussian_objection, lost_track
from gbfilter.solvers.base import Info, KnownEntries, Scoring, Solver
from gbfilter.solvers.beliefs import Belief, Gaussian, Moments, Particles
from gbfilter.solvers.time_loop import Diagnostics


class Link(NamedTuple):
    """For smoothing: a step's state and its first white vector, given its last white vector."""

    state: Gaussian
    """Its root lacks the rows of the carried entries, which the gain explains in full."""
    state_gain: Float[Array, "n d"]
    earlier: Gaussian
    earlier_gain: Float[Array, "previous d"]


class Forecast(NamedTuple):
    """An observation against its forecast. That takes much less work than the update."""

    mean: Float[Array, " p"]
    variance: Float[Array, " p"]
    innovation: Innovation
    """Without any entries that a flat direction explains."""
    log_explained: Float[Array, ""]
    """What those entries add to the log predictive density."""

    @classmethod
    def of(cls, expected: Gaussian, noise: Noise, stage: Stage) -> "Forecast":
        """From the distribution of the observation's mean."""
        variance = variances(expected.root) + noise_variances(noise)
        return cls(expected.mean, variance, stage.innovation(*expected, noise), jnp.zeros(()))


class GaussianSolver(Solver):
    """A subclass says only how a Gaussian passes through the transition and the observation."""

    gaussian = True
    splits_series = True
    remedy: ClassVar[str]
    """What to try if it loses track."""

    @abstractmethod
    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        """The next state. Its root's first columns must belong to `carried`'s white vector."""

    @abstractmethod
    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        """The observation's mean. Its root's first columns must belong to `prior`'s."""

    def forecast(self, state: Any, stage: Stage) -> Forecast:
        """The start of `step`, from which a bank of filters weighs a hypothesis."""
        prior = self.predict(state, stage)
        return Forecast.of(self.observe(prior, stage), stage.observation_noise(prior.mean), stage)

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        return gaussian_objection(model, scoring)

    def parameters(self, structure: Structure) -> list[str]:
        return parameters(structure, linearised=not self.exact)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return analysis_notes(model)

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        plain = scoring.divergence.ordinary and scoring.noise is None
        return [] if self.exact and plain else lost_track(diagnostics, self.remedy)

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Gaussian, Link | None]:
        prior = self.predict(Gaussian(jnp.zeros(0), jnp.zeros((0, 0))), origin)
        return hand_on(prior, origin, smoothing)

    def step(
        self, key: Array, state: Gaussian, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Gaussian, Info]:
        prior = self.predict(state, stage)
        expected, noise = self.observe(prior, stage), stage.observation_noise(prior.mean)
        innovation = stage.innovation(expected.mean, expected.root, noise)

        mean = prior.mean
        root = jnp.pad(prior.root, ((0, 0), (0, expected.root.shape[1] - prior.root.shape[1])))
        if smoothing:  # condition the old white vector along with the state
            mean = jnp.pad(mean, (0, len(state.mean)))
            root = jnp.concatenate([root, jnp.eye(len(state.mean), root.shape[1])])
        _, analysis, diagnostics, variance, memory = assess(
            scoring, Context(key, stage), innovation, noise, root
        )
        posterior = Gaussian(mean + analysis.shift, analysis.root)

        forecast = Moments(expected.mean, variances(expected.root) + variance)
        state, link = hand_on(posterior, stage, smoothing)
        filtered = posterior.rows(slice(stage.state_size))
        joint = innovation if scoring.noise is None else None
        return state, Info(prior, filtered, forecast, diagnostics, link, memory, joint)

    def carried(self, state: Gaussian) -> Belief:
        return state

    def with_known_entries(
        self, arrays: dict[str, Any], known: KnownEntries
    ) -> dict[str, Any] | None:
        mean = known.inserted(arrays, "belief.mean")
        if mean is None or ("belief.mean" in arrays and "belief.root" not in arrays):
            return None
        root = np.zeros((len(mean), len(mean)))
        root[np.ix_(known.old, known.old)] = arrays.get("belief.root", 0.0)
        return arrays | {"belief.mean": mean, "belief.root": root}

    def start_backward(
        self, key: Array, state: Gaussian, num_paths: int | None
    ) -> Gaussian | Particles:
        white = Gaussian(jnp.zeros_like(state.mean), jnp.eye(len(state.mean)))
        return white if num_paths is None else Particles(white.sample(key, num_paths))

    def backward(
        self, key: Array, message: Gaussian | Particles, link: Link, stage: Stage
    ) -> tuple[Gaussian | Particles, Belief, Diagnostics]:
        own = link.state._replace(root=jnp.pad(link.state.root, ((stage.carried_size, 0), (0, 0))))
        if isinstance(message, Particles):
            noise = jax.random.normal(key, (len(message.states), link.state.root.shape[1]))

            def draw(part: Gaussian, gain: Array) -> Particles:
                return Particles(part.mean + message.states @ gain.T + noise @ part.root.T)

            return draw(link.earlier, link.earlier_gain), draw(own, link.state_gain), {}

        def marginal(part: Gaussian, gain: Array) -> Gaussian:
            root = jnp.hstack([gain @ message.root, part.root])
            return Gaussian(part.mean + gain @ message.mean, root)

        earlier = marginal(link.earlier, link.earlier_gain)
        earlier = Gaussian(earlier.mean, compress(earlier.root, len(earlier.mean)).loadings)
        return earlier, marginal(own, link.state_gain), {}


def with_noise(carried: Gaussian, stage: Stage) -> Gaussian:
    """The input of `Stage.joint_transition`."""
    size = stage.noise_size
    return Gaussian(jnp.pad(carried.mean, (0, size)), block_diag(carried.root, jnp.eye(size)))


def hand_on(posterior: Gaussian, stage: Stage, smoothing: bool) -> tuple[Gaussian, Link | None]:
    """Compress the carried entries' root to a square matrix, and build the smoother's link."""
    size, whole = stage.carried_size, stage.state_size
    gain, remainder = compress(posterior.root if smoothing else posterior.root[:size], size)
    state = Gaussian(posterior.mean[:size], gain[:size])
    if not smoothing:
        return state, None
    own = Gaussian(posterior.mean[:whole], remainder[size:whole])
    earlier = Gaussian(posterior.mean[whole:], remainder[whole:])
    return state, Link(own, gain[:whole], earlier, gain[whole:])
