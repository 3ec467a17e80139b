"""The Laplace approximation (Durbin and Koopman, 2012, chapters 10 and 11), a step at a time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gbfilter.divergences import KL, Beta, Divergence
from gbfilter.divergences.base import ConjugateDivergence
from gbfilter.errors import quoted
from gbfilter.program.analysis.findings import findings, parameters
from gbfilter.program.analysis.signals import signal_of
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info, Scoring, weight_diagnostics
from gbfilter.solvers.beliefs import Moments, flat_of, proper
from gbfilter.solvers.fit_scores import FitScore
from gbfilter.solvers.gaussian.kalman import Kalman
from gbfilter.solvers.laplace import whole_path
from gbfilter.solvers.laplace.density import OfSignal
from gbfilter.solvers.laplace.newton import Mode, find_mode
from gbfilter.solvers.laplace.pseudo_observations import PseudoObservation, kalman_step
from gbfilter.solvers.particle.weighting import observation_forecast
from gbfilter.solvers.time_loop import Report, Sweep, TimeLoop, nothing

# A run draws a warning if the density does not curve downwards at over this share of its steps.
_OFTEN = 0.1


@dataclass(frozen=True)
class Laplace(Kalman):
    """The Gaussian at the posterior's mode, for a linear Gaussian state under any observation.

    The observation's density must have two derivatives in the state, as those of counts and of
    stochastic volatility do. `smooth`, `log_likelihood` and fits use the mode of the whole path.
    `run` and `resume` use that of each step in turn. It takes no arguments.

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, chapters 10 and
        11.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.poisson_level, solver=gb.Laplace())
        >>> flt.smooth(jax.random.key(0), [20, 22, None, 18]).mean["log_rate"].round(1)
        array([3., 3., 3., 3.])
    """

    exact = False
    accuracy = "not exact: it fits a Gaussian at the posterior's mode"
    handles_heavy_tails = True

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        return laplace_obstacle(model.structure, scoring) or (
            None if signal_of(model.layout) else "no observation depends on the state"
        )

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        return []

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        return _warnings(diagnostics, scoring.divergence)

    def parameters(self, structure: Structure) -> list[str]:
        return parameters(structure, in_signal=True)

    def log_likelihood(self, loop: TimeLoop) -> Array:
        if loop.divergence.ordinary:
            return whole_path.log_evidence(loop)
        return loop.forward(nothing).end.log_likelihood

    def fit_score(self, loop: TimeLoop) -> FitScore:
        return whole_path.fit_score(loop, whole_path.log_evidence)

    def smooth(self, loop: TimeLoop, report: Report, extras: Any, num_paths: int | None) -> Sweep:
        kalman, found = whole_path.at_mode(loop)
        final = kalman.loop_over(loop).sweep(report, nothing, num_paths, found)
        return whole_path.smoothed(loop, extras, final)

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        divergence, density = scoring.divergence, OfSignal.of(stage)
        predicted = _Search(key, state, density).belief_under(None).predicted
        density = OfSignal.of(stage, density.adjustment_for(divergence, predicted))
        fixed = lax.stop_gradient((stage.known, density.adjustment))
        search = _Search(
            key, lax.stop_gradient(state), replace(density, known=fixed[0], adjustment=fixed[1])
        )
        bayes = mode = search.climb(search.start(KL()), KL())
        if not divergence.ordinary:
            mode = search.best(bayes, lax.stop_gradient(divergence))

        def step_at(mode: Mode, divergence: Divergence, smoothing: bool) -> tuple[Any, Info]:
            # At the mode a Newton step moves nothing, and has the mode's own derivative.
            signal = _Search(key, state, density).newton_step(divergence, mode.signal)[0]
            pseudo = PseudoObservation.of(partial(density.score, divergence), signal)
            after, info = kalman_step(key, state, stage, pseudo, smoothing)
            info.diagnostics["converged"] = mode.converged
            if flat_of(predicted) is not None:  # only then may there be no mode
                earlier = PseudoObservation.of(partial(density.score, divergence), mode.signal)
                known = ~density.is_undetermined(predicted)
                info.diagnostics["converged"] &= pseudo.keeps_curvature_of(earlier) | known
            return after, info

        after, info = step_at(mode, divergence, smoothing)
        found = info.diagnostics | {"iterations": mode.iterations}
        found |= weight_diagnostics(density.weight(divergence, mode.signal), stage.observed)
        if not divergence.ordinary:
            found["log_predictive"] = step_at(bayes, KL(), False)[1].diagnostics["log_predictive"]
        mean, variance, _ = observation_forecast(key, density, density.quadrature(predicted))
        variance = jnp.where(density.is_undetermined(predicted), jnp.inf, variance)
        return after, info._replace(forecast=Moments(mean, variance), diagnostics=found)


@dataclass(frozen=True, eq=False)
class _Search:
    """For the mode of one step's posterior."""

    key: Array
    state: Any
    density: OfSignal

    def start(self, divergence: Divergence) -> Mode:
        return Mode.at_prior_mean(self._mode_under(None), partial(self.density.score, divergence))

    def climb(self, start: Mode, divergence: Divergence) -> Mode:
        score = partial(self.density.score, divergence)
        return find_mode(start.rescored(score), partial(self.newton_step, divergence), score)

    def best(self, bayes: Mode, divergence: Divergence) -> Mode:
        """A robust score has one mode where the reading is believed, and one where it is not."""
        starts = jax.tree.map(lambda *x: jnp.stack(x), bayes, self.start(divergence))
        modes = lax.map(lambda start: self.climb(start, divergence), starts)
        heights = jnp.nan_to_num(modes.height, nan=-jnp.inf)
        return jax.tree.map(lambda x: x[jnp.argmax(heights)], modes)

    def newton_step(self, divergence: Divergence, signal: Array) -> tuple[Array, Array, Array]:
        pseudo = PseudoObservation.of(partial(self.density.score, divergence), signal)
        target = self._mode_under(pseudo)
        return target, pseudo.slope(signal), pseudo.slope(target)

    def belief_under(self, pseudo: PseudoObservation | None) -> Info:
        pseudo = pseudo or PseudoObservation.absent(self.density.signal_size)
        stage = Stage(self.density.layout, self.density.known)
        return kalman_step(self.key, self.state, stage, pseudo, False)[1]

    def _mode_under(self, pseudo: PseudoObservation | None) -> Array:
        return self.density.signal(proper(self.belief_under(pseudo).filtered).mean)


def laplace_obstacle(structure: Structure, scoring: Scoring) -> str | None:
    """Why the Laplace approximation cannot be made, if it cannot."""
    divergence, rule, _ = scoring
    if rule is not None:
        return "it expands the observation's own density, and a noise rule replaces that density"
    if not isinstance(divergence, ConjugateDivergence):
        return f"{divergence} gives a loss for particles alone, and so has no curvature"
    for finding in findings(structure):
        if not finding.observed:
            return f"it needs a linear Gaussian state, and {finding.text}"
    if structure.gaps and (names := quoted(site.name for site in structure.fed_back)):
        return f"{names} is fed back and has gaps, which makes it a part of the state"
    for site in structure.observations:
        if isinstance(divergence, Beta) and site.distribution.event_dim and not site.gaussian:
            return f"under Beta each entry of {site.name!r} must be a draw of its own"
    return None


def _warnings(diagnostics: Mapping[str, np.ndarray], divergence: Divergence) -> list[str]:
    """The warnings about a run whose mode was not found, or is no peak of the density."""
    if (unsettled := np.flatnonzero(~diagnostics["converged"].astype(bool))).size:
        if "num_diffuse" in diagnostics:
            return [
                f"The Laplace approximation found no mode, first at step {unsettled[0]}. Under a "
                "flat prior there is none while all counts so far are 0, or all binary "
                "observations agree, and the results then leave those observations out. Give the "
                "site a proper prior, such as `dist.Normal(0, 10)`. The observation's density must "
                "also have two derivatives, and be positive at the prior's mean."
            ]
        return [
            f"The Laplace approximation found no mode, first at step {unsettled[0]}. It needs an "
            "observation density with two derivatives that is positive at the prior's mean. Use a "
            "link such as `exp` or `sigmoid`, or solver=gb.ParticleFilter()."
        ]
    if isinstance(divergence, KL) and (share := 1 - np.mean(diagnostics["concave"])) > _OFTEN:
        return [
            f"The observation's log density is not concave at {share:.0%} of the steps, so the "
            "posterior may have other modes, and the Laplace approximation may be poor. Check it "
            "with `Filter.reference`."
        ]
    return []
