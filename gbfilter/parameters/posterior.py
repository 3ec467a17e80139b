"""The parameters' posterior, as functions of one unconstrained vector."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from gbfilter.compat.numpyro_messages import without_validation
from gbfilter.data.arguments import Arguments
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.checks.collinearity import check_regressors
from gbfilter.engine.checks.finished_run import review
from gbfilter.engine.checks.inputs import check_inputs
from gbfilter.engine.loop import outputs
from gbfilter.engine.loop.job import Job
from gbfilter.engine.planning.setup import Setup
from gbfilter.errors import ModelError, warn
from gbfilter.graph.traced_functions import TracedFunction, trace_function
from gbfilter.parameters.marginal import priors_of
from gbfilter.parameters.objectives import is_robust, objective
from gbfilter.program.densities.families import is_real
from gbfilter.program.priors import Chosen, Priors
from gbfilter.program.sites import Site
from gbfilter.runtime.compiling import executable
from gbfilter.runtime.precision import compute
from gbfilter.runtime.random_keys import as_keys, fixed_key, numpy_generator, split_on_host

CANDIDATES = 64
# A robust fit is doubted if over this share of the data lies this many sds from its forecasts.
_MOST_OUTLIERS, _OUTLYING = 0.25, 5.0


class Terms(NamedTuple):
    """The parts of the log posterior. Each is −inf where it cannot be computed."""

    prior: Array
    jacobian: Array
    likelihood: Array


class _AtPosition(NamedTuple):
    chosen: Chosen
    prior: Array
    jacobian: Array
    job: Job
    """It records nothing, and is yet to be given its key."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogPosterior:
    """Maps a position and the seed of the filter's random numbers to `Terms`.

    The filter itself is not in `at`, and so is traced only when its code has to be compiled.
    """

    at: TracedFunction

    def __call__(self, position: Array, seed: Array) -> Terms:
        _, prior, jacobian, job = self.at(position)
        parts = (prior, jacobian, objective(replace(job, key=key_of(seed))))
        return Terms(*(jnp.where(jnp.isfinite(x), x, -jnp.inf) for x in parts))

    @property
    def work(self) -> int:
        """A rough cost of one evaluation."""
        return self.at.result_types.job.work

    @property
    def cpu_options(self) -> tuple[tuple[str, Any], ...]:
        """The settings with which XLA compiles the filter best."""
        return self.at.result_types.job.cpu_options


@dataclass(frozen=True)
class Posterior:
    """One call's posterior. Use it in the working precision."""

    setup: Setup
    arguments: Arguments
    priors: Priors
    optimising: bool
    """Whether `numpyro.param` sites are in the vector. If not, they keep their initial values."""

    @classmethod
    def of(cls, setup: Setup, arguments: Arguments, optimising: bool = False) -> "Posterior":
        """Raise if there is nothing to learn."""
        setup = setup.in_order_of(arguments)
        posterior = cls(setup, arguments, priors_of(setup, arguments, optimising), optimising)
        if not posterior.size:
            raise ModelError(
                "The model has no parameter left to fit. Give one a prior with `numpyro.sample` "
                "outside the scan. `Filter.smooth` reports the Gaussian sites that enter affinely."
            )
        check_regressors(posterior.priors.model, arguments.labelled)
        return posterior

    @property
    def size(self) -> int:
        """The length of the vector."""
        return len(self.unbounded)

    @property
    def unbounded(self) -> np.ndarray:
        """Which entries are a parameter's own value, and so are in the units of the data."""
        return self._traced_draw[1]

    @property
    def terms(self) -> LogPosterior:
        """The log posterior, as a pytree that a compiled function can take."""
        return LogPosterior(self._traced[0])

    @property
    def example(self) -> Job:
        """A job that cannot be run, but shows the solver and the structure."""
        model = self._traced[0].result_types.job.model
        return replace(self._traced[1], model=replace(model, keep=self.setup.keep))

    def values_at(self, position: np.ndarray) -> Chosen:
        """The parameters at a position, and the functions of them, as NumPy arrays."""
        return compute(evaluated, self._traced[0], position).chosen

    def with_solver(self, solver: Any) -> "Posterior":
        """The same under another solver."""
        return replace(self, setup=replace(self.setup, solver=solver))

    def unpack(self, position: Any) -> tuple[Chosen, Array, Array]:
        """The values at a position, their log prior, and the log Jacobian."""
        start, log_prior, jacobian = 0, jnp.zeros(()), jnp.zeros(())

        def choose(site: Site, prior: Any, initial: Array | None) -> Array:
            nonlocal start, log_prior, jacobian
            if initial is not None and not self.optimising:
                return initial
            transform = biject_to(prior.support)
            shape = transform.inverse_shape(prior.shape())
            free = position[start : start + math.prod(shape)].reshape(shape)
            value, start = transform(free), start + free.size
            log_prior += jnp.sum(prior.log_prob(value))
            jacobian += jnp.sum(transform.log_abs_det_jacobian(free, value))
            return value

        return self._walk(choose), log_prior, jacobian

    def draw(self, key: Array, fallback: bool = True) -> Array:
        """A position from the prior; or, as a `fallback` for an improper one, near 0."""
        return self._draw(key, fallback)[0]

    def _draw(self, key: Array, fallback: bool) -> tuple[Array, list[bool]]:
        """A position, and whether each of its entries is `unbounded`."""
        parts, unbounded = [jnp.zeros(0)], []

        def choose(site: Site, prior: Any, initial: Array | None) -> Array:
            transform, own_key = biject_to(prior.support), jax.random.fold_in(key, len(parts))
            try:
                value = prior.sample(own_key) if initial is None else initial
            except NotImplementedError:
                if not fallback:
                    raise ModelError(
                        f"The prior of {site.name!r} cannot be sampled. Give it a proper one."
                    ) from None
                shape = transform.inverse_shape(prior.shape())
                value = transform(jax.random.uniform(own_key, shape, minval=-2, maxval=2))
            if initial is None or self.optimising:
                parts.append(jnp.ravel(transform.inv(value)))
                unbounded.extend([is_real(prior.support)] * parts[-1].size)
            return value

        self._walk(choose)
        return jnp.concatenate(parts), unbounded

    def job(self, position: Array, key: Array, record: bool = True) -> Job:
        """The filter's job at a position."""
        return self.setup.fixing(self.unpack(position)[0].values).job(
            key, self.arguments, record=record
        )

    def candidates(self, key: Array) -> np.ndarray:
        """Draws from the prior, and as many scattered far wider in case the data is not there."""
        keys = split_on_host(key, (CANDIDATES + 1,))
        drawn = compute(_drawn, _Draw(self._traced_draw[0]), keys[1:])
        rng = np.random.default_rng(keys[0])
        widths = np.maximum(np.linspace(-6, 6, CANDIDATES), 0)[:, None]
        own, shared = rng.normal(size=drawn.shape), rng.normal(size=(CANDIDATES, 1))
        # Wrong units move all scales together.
        return np.where(np.isfinite(drawn), drawn, 0.0) + widths * (own / 3 + shared)

    def best(self, candidates: np.ndarray, scores: Any, count: int) -> np.ndarray:
        """The candidates with the highest finite scores."""
        scores = np.asarray(scores)
        if not (usable := int(np.sum(np.isfinite(scores)))):
            self.review(candidates[0])
            advice = "Run a `Filter` with plausible `params` to see where it fails."
            if is_tempered(self.setup.scoring.divergence):
                advice += " Under a learning rate, every observation needs some noise of its own."
            raise ModelError(
                f"The posterior density is zero or undefined at all of {len(scores)} starting "
                f"points. {advice}"
            )
        return candidates[
            np.resize(np.argsort(-np.nan_to_num(scores, nan=-np.inf))[:usable], count)
        ]

    def review(self, position: Any) -> outputs.Summary:
        """Run the filter at this position, and raise or warn as a `Filter` would."""
        job = self._reviewed_job(position)
        check_inputs(job)
        summary = compute(outputs.summary, job)
        review(job, summary)
        if is_robust(job.divergence) and not job.solver.uses_whole_path:
            _check_not_degenerate(summary)
        return summary

    def compile_review(self) -> None:
        """Compile what `review` runs, so that this can be done while other code compiles."""
        executable(outputs.summary, self._reviewed_job(np.zeros(self.size)))

    def _reviewed_job(self, position: np.ndarray) -> Job:
        job = compute(evaluated, self._traced[0], position).job
        model = replace(job.model, keep=job.model.structure.observed_names)
        return replace(job, key=fixed_key(), model=model)

    @cached_property
    def _traced(self) -> tuple[TracedFunction, Job]:
        """A function from a position to `_AtPosition`, and the job that its one trace made."""
        jobs = []

        def at(position: Array) -> _AtPosition:
            chosen, prior, jacobian = self.unpack(position)
            setup = self.setup.fixing(chosen.values)
            jobs.append(setup.job(fixed_key(), self.arguments, record=False))
            return _AtPosition(chosen, prior, jacobian, replace(jobs[0], key=jnp.zeros(0)))

        return trace_function(at, np.zeros(self.size)), jobs[0]

    @cached_property
    def _traced_draw(self) -> tuple[TracedFunction, np.ndarray]:
        masks = []

        def draw(key: Array) -> Array:
            position, unbounded = self._draw(key, fallback=True)
            masks.append(np.array(unbounded, bool))
            return position

        return trace_function(draw, fixed_key()), masks[0]

    def _walk(self, choose: Any) -> Chosen:
        with without_validation():
            return self.priors.walk(choose)


def _check_not_degenerate(summary: outputs.Summary) -> None:
    """The robust score grows without bound as a scale shrinks onto repeated readings."""
    for name, data in summary.observed.items():
        far = np.abs(data - summary.predicted_mean[name]) > _OUTLYING * summary.predicted_std[name]
        if (share := far.sum() / max(np.sum(~np.isnan(data)), 1)) > _MOST_OUTLIERS:
            warn(
                f"The robust fit takes {share:.0%} of {name!r} for outliers. If the readings are "
                "coarsely rounded or often repeat, a scale has collapsed onto them: keep it from 0 "
                'with a prior, or fit with divergence="kl".'
            )


def seed_of(key: Array) -> Array:
    """A key as one plain number, which a sampler can hold in its position."""
    return jax.random.bits(key, dtype=jnp.uint64)


def host_seed(key: Array) -> np.uint64:
    """A seed from a key that is not being traced. This compiles nothing."""
    return numpy_generator(key).integers(2**64, dtype=np.uint64)


def key_of(seed: Array) -> Array:
    """The key that a seed stands for."""
    return jax.random.key(seed)


@jax.jit
def evaluated(fn: TracedFunction, position: Any) -> Any:
    """`fn(position)`, compiled as a whole."""
    return fn(position)


class _Draw(NamedTuple):
    draw: TracedFunction

    @property
    def cpu_options(self) -> tuple[tuple[str, Any], ...]:
        return (("xla_backend_optimization_level", 0),)  # it runs once


@jax.jit
def _drawn(prior: _Draw, keys: Array) -> Array:
    return jax.lax.map(prior.draw, as_keys(keys))
