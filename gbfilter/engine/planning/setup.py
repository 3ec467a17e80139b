"""A program with the choices that a user made, and the job that one call makes of them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax import Array

from gbfilter.compat.jax_state import inside_transformation
from gbfilter.data.arguments import Arguments, convert_params
from gbfilter.data.columns import NO_LABELS, ParamLabels, warn_of_own_order
from gbfilter.engine.checks.collinearity import check_regressors
from gbfilter.engine.checks.inputs import check_inputs
from gbfilter.engine.loop.job import Job
from gbfilter.engine.loop.readings import sites_to_fill
from gbfilter.engine.planning.dispatch import UnsetError, dispatch_after
from gbfilter.engine.planning.feedback import with_doubted_feedback
from gbfilter.engine.planning.plan import Plan
from gbfilter.engine.state import State
from gbfilter.errors import ModelError, quoted, warn
from gbfilter.program.coordinates import in_gaussian_coordinates, with_parameters_in_state
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.reading import (
    read,
    read_unchecked,
    resumed,
    with_latent_feedback,
    with_users_line,
)
from gbfilter.program.splitting.plates import Series, split
from gbfilter.runtime.random_keys import check_key
from gbfilter.solvers.bank.gaussian_sum import GaussianSum
from gbfilter.solvers.base import Scoring, Solver
from gbfilter.solvers.gaussian.base import GaussianSolver
from gbfilter.solvers.laplace.solver import Laplace


def takes_arrays(model: StateSpaceModel, arguments: Arguments) -> bool:
    """Whether the program was given plain arrays, and so cannot have looked at any label."""
    return any(x.values is y for x in arguments.labelled for y in model.inputs) or not (
        arguments.labelled
    )


@dataclass(frozen=True)
class Setup:
    """See `Filter`. The methods trace the program, so call them in the working precision."""

    program: Callable[..., Any]
    solver: Solver | None
    scoring: Scoring
    params: Mapping[str, Any]
    keep: frozenset[str] | None
    progress_bar: bool | None
    unseen_feedback: bool = False
    """Whether readings that are fed back will be hidden, though the data has them."""
    labels: ParamLabels = NO_LABELS
    """Those that came with `params`."""
    fitted: Mapping[str, Any] = field(default_factory=dict)
    """More `params`, which are put into the program after it has been read."""
    fitted_by_series: bool = False
    """Whether `params` came from a fit of many series, and so cannot serve a call on one."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"fitted": {}} | state)  # earlier releases' pickles lack it

    def at(self, values: Mapping[str, Any]) -> "Setup":
        """The same with values from a fit, which have their sites' own shapes."""
        return replace(self, fitted={**self.fitted, **values})

    def fixing(self, values: Mapping[str, Any]) -> "Setup":
        """The same with more parameters."""
        return replace(self, params={**self.params, **values}, labels=self.labels.without(values))

    def with_estimate(self, estimate: Mapping[str, Any]) -> "Setup":
        """The same with the values and the column names of one series' fit."""
        return replace(self, labels=self.labels.after_fit(estimate)).fixing(
            convert_params(estimate)
        )

    def in_order_of(self, arguments: Arguments) -> "Setup":
        """The same, with each parameter that is labelled by column in the order of the columns."""
        if not self.labels.axes:
            return self
        if moved := self.labels.reordered(self.params, arguments.column_names):
            model = read_unchecked(self.program, arguments, {})
            if not takes_arrays(model, arguments):
                warn_of_own_order(f"params[{name!r}]" for name in moved)
                moved = {}
        return self.fixing({**self.params, **moved})

    def plan(
        self, arguments: Arguments, after: State | None = None
    ) -> tuple[StateSpaceModel, Series | None, Plan]:
        """Read the program, split any independent series, and dispatch it."""
        if self.labels.axes:
            return self.in_order_of(arguments).plan(arguments, after)
        with with_users_line(self.program, arguments, self.params):
            try:
                return self._plan(arguments, after)
            except UnsetError as error:
                advice = " Or fit it with gb.MAP or gb.MCMC." * self._can_fit(
                    arguments, error.names
                )
                raise ModelError(f"{error}{advice}") from None

    def _can_fit(self, arguments: Arguments, names: Sequence[str]) -> bool:
        """Whether there would be a plan, if these sites had values."""
        free = read(self.program, arguments, self.params).structure.free
        sites = [site for site in free if site.name in names and not site.distribution.discrete]
        with suppress(ModelError):
            values = {site.name: np.ones(site.distribution.shape) for site in sites}
            return bool(values and self.at(values)._plan(arguments, None))
        return False

    def _plan(
        self, arguments: Arguments, after: State | None
    ) -> tuple[StateSpaceModel, Series | None, Plan]:
        model = read(self.program, arguments, self.params, self.keep, self.fitted)
        if self._may_change_coordinates(after):
            model = in_gaussian_coordinates(model)
        if self.solver is not None and not self.solver.carries_parameters:
            model = with_parameters_in_state(model, self.solver.parameters)
        model = with_latent_feedback(model) if self.unseen_feedback else model
        if after is not None:
            model = resumed(model, after._description.gaps)
        model = with_doubted_feedback(model, self.solver, self.scoring, after)
        series = split(model.structure, self.keep) if self._may_split else None
        own = model if series is None else series.one(model, np.int32(0))
        plan = dispatch_after(own, self.solver, self.scoring, after)
        if series is None:
            return model, None, plan
        note = f"plate {series.plate!r} holds {series.count:,} independent series, each as above."
        return model, series, replace(plan, _lines=(*plan._lines, ("Note", note)))

    def _may_change_coordinates(self, after: State | None) -> bool:
        """Particles and ensembles keep the user's own, as do the checkpoints that they wrote."""
        if self.solver is None:
            return after is None or "belief.states" not in after._arrays
        is_gaussian = isinstance(self.solver, GaussianSolver | GaussianSum)
        return is_gaussian and not isinstance(self.solver, Laplace)

    @property
    def _may_split(self) -> bool:
        """Not if a rule learns what the series share, or the solver is one for a large state."""
        if self.scoring.noise is not None and self.scoring.noise.pools_series:
            return False
        return self.solver is None or self.solver.splits_series

    def job(
        self,
        key: Array,
        arguments: Arguments,
        smoothing: bool = False,
        record: bool = True,
        after: State | None = None,
        screened: bool = True,
    ) -> Job:
        """All that determines a run. Unless it is to `record`, it keeps no site.

        A job that goes on `after` an earlier one is yet to be given its start. One that is not
        `screened` may hold bad input.
        """
        check_key(key)
        model, series, plan = self.plan(arguments, after)
        if not (model.structure.observations or model.structure.offsets):
            warn(
                "The model observes nothing, so the result is its prior. Pass data with `obs=`, "
                "or check the names given to `condition`."
            )
        if absent := self.labels.coefficients - {s.name for s in model.structure.recording.sites}:
            warn(
                f"The parameters were fitted together with {quoted(sorted(absent))}, which the "
                "model now lacks. Pass the covariates that the fit had, such as `x=`."
            )
        if smoothing and not plan.solver.can_smooth:
            raise ModelError(
                f"{type(plan.solver).__name__} does not smooth. `run` already reports static sites "
                "given all the data; for the others, use an ensemble solver such as gb.ESRF()."
            )
        model = model if record else replace(model, keep=frozenset())
        own = series.one(model, np.int32(0)) if series else model
        job = Job(
            key,
            model,
            plan.solver.precompute(model).configure(plan.noise, own),
            plan.divergence,
            plan.noise,
            smoothing,
            series=series,
            filled=sites_to_fill(model) if smoothing else frozenset(),
        )
        if screened and not inside_transformation():
            check_inputs(job)
            check_regressors(model, arguments.labelled)
        return job
