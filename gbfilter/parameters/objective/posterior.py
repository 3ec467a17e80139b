"""The parameters' posterior, as functions of one unconstrained vector."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.data.arguments import Arguments
from gbfilter.divergences.kl import is_tempered
from gbfilter.engine.checks.collinearity import check_regressors
from gbfilter.engine.checks.finished_run import review
from gbfilter.engine.checks.inputs import check_inputs
from gbfilter.engine.loop import steady_state
from gbfilter.engine.loop.job import Job
from gbfilter.engine.passes import matrices, outputs
from gbfilter.engine.planning.setup import Setup
from gbfilter.engine.running.job_reuse import solver_for_any
from gbfilter.engine.running.one_series import compile_summary, run_summary
from gbfilter.errors import ModelError, warn
from gbfilter.graph.flat import has_bare_callback, has_primitive
from gbfilter.numerics.gradients import FEW_PARAMETERS
from gbfilter.parameters.objective.free_sites import priors_of
from gbfilter.parameters.objective.positions import Positions
from gbfilter.program.analysis.findings import has_gaussian_observations
from gbfilter.program.priors import Priors
from gbfilter.program.splitting.padding import padded
from gbfilter.runtime.random_keys import fixed_key, numpy_generator
from gbfilter.solvers.fit_scores import is_robust

# Series are padded to a power of 2 that is at least this, so that many share compiled code.
_SHORTEST = 256
# The filter over matrices is about this many times as fast as the square-root filter.
_MATRICES_GAIN = 10
# A step that loops until it converges, as an ODE solver does, costs about this many plain ones.
_SOLVER_COST = 100
# A robust fit draws a warning if over this share of the data lies this many sds from its forecasts.
_MOST_OUTLIERS, _OUTLYING = 0.25, 5.0


class Terms(NamedTuple):
    """The parts of the log posterior. Each is −inf where it cannot be computed."""

    prior: Array
    jacobian: Array
    likelihood: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogPosterior:
    """Maps a position and the seed of the filter's random numbers to `Terms`.

    Its leaves are the data, so code that is compiled for it serves any series of a like length.
    """

    positions: Positions
    job: Job
    """It records nothing, and is yet to be given its key and the parameters' values."""
    slots: tuple[tuple[int, str], ...] = field(metadata={"static": True})
    """The parameter that belongs at each of some positions among the model's inputs."""
    by_matrices: bool = field(metadata={"static": True})

    def __call__(self, position: Array, seed: Array) -> Terms:
        return Terms(*(jnp.where(jnp.isfinite(x), x, -jnp.inf) for x in self.raw(position, seed)))

    def raw(self, position: Array, seed: Array) -> Terms:
        """The same, but a term that cannot be computed may be NaN or infinite."""
        chosen, prior, jacobian = self.positions.unpack(position)
        job = replace(self.job_at(chosen.values), key=key_of(seed))
        if self.by_matrices:
            return Terms(prior, jacobian, matrices.log_likelihood(job))
        return Terms(prior, jacobian, outputs.fit_score(job).total)

    def job_at(self, values: dict[str, Any]) -> Job:
        """The job with these values of the parameters."""
        inputs = list(self.job.model.inputs)
        for slot, name in self.slots:
            inputs[slot] = values[name]
        return replace(self.job, model=replace(self.job.model, inputs=tuple(inputs)))

    def until(self, steps: int) -> "LogPosterior":
        """The same for the first `steps` steps alone."""
        return replace(self, job=replace(self.job, steps=np.int32(steps)))

    @property
    def work(self) -> int:
        """A rough cost of one evaluation, in the units of `Job.work`."""
        if self.by_matrices:
            return self.job.work // _MATRICES_GAIN
        has_solver = has_primitive(self.job.model.structure.graph, "while")
        return self.job.work * (_SOLVER_COST if has_solver else 1)

    @property
    def cpu_options(self) -> tuple[tuple[str, Any], ...]:
        """The settings with which XLA compiles the filter best."""
        return matrices.CPU_OPTIONS if self.by_matrices else self.job.cpu_options


@dataclass(frozen=True)
class Posterior:
    """One call's posterior. Use it in the working precision."""

    setup: Setup
    arguments: Arguments
    priors: Priors
    optimising: bool
    """Whether `numpyro.param` sites are in the vector. If not, they keep their initial values."""
    allows_matrices: bool = True
    """Whether a plain Kalman filter may give way to the faster one over matrices."""
    always_padded: bool = False
    """Whether to pad even a long series, as for a sampler that takes no gradient."""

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

    @cached_property
    def positions(self) -> Positions:
        """The map from the vector to the parameters."""
        model = self.priors.model
        model = padded(model, _padded_length(model.length)) or model
        return Positions(replace(self.priors, model=model), self.optimising)

    @cached_property
    def unbounded(self) -> np.ndarray:
        """Which entries are a parameter's own value, and so are in the units of the data."""
        return self.positions.unbounded()

    @cached_property
    def terms(self) -> LogPosterior:
        """The log posterior, as a pytree that a compiled function can take."""
        job = replace(self._job, key=np.zeros(0))  # type: ignore[arg-type]
        by_matrices = self.allows_matrices and matrices.suits(job)
        if job.series is None and (by_matrices or self.always_padded or can_pad(job, self.size)):
            length, changing = job.model.length, frozenset(dict(self._slots(job)))
            if model := padded(job.model, _padded_length(length), changing):
                job = replace(job, model=model, steps=np.int32(length))
        return LogPosterior(self.positions, job, self._slots(job), by_matrices)

    @property
    def has_gradient(self) -> bool:
        """Whether the score is smooth in the parameters, and JAX can differentiate it."""
        solver, graph = self._job.solver, self._job.model.structure.graph
        is_smooth = solver.differentiable and not solver.noisy_likelihood
        return is_smooth and not has_bare_callback(graph, range(len(graph.types)))

    @property
    def example(self) -> Job:
        """A job whose parameters are placeholders. It shows the solver and the structure."""
        return replace(self._job, model=replace(self._job.model, keep=self.setup.keep))

    def with_solver(self, solver: Any) -> "Posterior":
        """The same under another solver."""
        return replace(self, setup=replace(self.setup, solver=solver))

    def job(self, position: Array, key: Array, record: bool = True) -> Job:
        """The filter's job at a position that is being traced."""
        values = self.positions.unpack(position)[0].values
        return self.setup.at(values).job(key, self.arguments, record=record)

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

    def review(self, position: np.ndarray) -> outputs.Summary:
        """Run the filter at this position, and raise or warn as a `Filter` would."""
        check_inputs(job := self.job_at(position))
        summary, _ = run_summary(job, progress_bar=False)
        review(job, summary, intervals=False)
        if is_robust(job.divergence) and has_gaussian_observations(job.model.structure):
            _check_not_degenerate(summary)
        return summary

    def compile_review(self) -> None:
        """Compile what `review` runs, so that this can be done while other code compiles."""
        compile_summary(self.job_at(np.zeros(self.size)))

    def job_at(self, position: np.ndarray) -> Job:
        """The job at a known position. It records the observed sites."""
        values, job = self.positions.values_at(position).values, self._job
        job = replace(self.terms, job=job, slots=self._slots(job)).job_at(values)
        return replace(job, model=replace(job.model, keep=job.model.structure.observed_names))

    @cached_property
    def _placeholders(self) -> dict[str, np.ndarray]:
        return self.priors.placeholders()

    @cached_property
    def _job(self) -> Job:
        setup = self.setup.at(self._placeholders)
        job = setup.job(fixed_key(), self.arguments, record=False, screened=False)
        return replace(job, solver=solver_for_any(job, dict(self._slots(job))))

    def _slots(self, job: Job) -> tuple[tuple[int, str], ...]:
        names = {id(value): name for name, value in self._placeholders.items()}
        return tuple((i, names[id(x)]) for i, x in enumerate(job.model.inputs) if id(x) in names)


def can_pad(job: Job, num_parameters: int) -> bool:
    """Whether a fit's score and its gradient can stop short of the model's last step.

    Such a loop has only a forward derivative, which a `custom_vjp` lacks. A long series of a Kalman
    filter takes other loops.
    """
    short, graph = job.model.length <= steady_state.SHORTEST // 2, job.model.structure.graph
    forward = num_parameters <= FEW_PARAMETERS and not has_primitive(graph, "custom_vjp_call")
    return short and (forward or job.solver.noisy_likelihood)


def _padded_length(length: int) -> int:
    return max(_SHORTEST, 1 << (length - 1).bit_length())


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
