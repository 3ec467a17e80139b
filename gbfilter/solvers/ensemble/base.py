"""What the ensemble Kalman filters share: a linear analysis, inflation and localization."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gbfilter.noise.base import Context
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.numerics.roots import covariance_root
from gbfilter.numerics.taper import GaspariCohn
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.analysis import analysis_notes, analysis_objection, assess, lost_track
from gbfilter.solvers.base import Info, Scoring
from gbfilter.solvers.beliefs import Belief, Moments
from gbfilter.solvers.ensemble.gain import Anomalies, Gain, Tapered, gain_of
from gbfilter.solvers.ensemble.geometry import locate
from gbfilter.solvers.ensemble.inflation import Inflated
from gbfilter.solvers.ensemble.members import Assimilated, Members, MemberSolver, decompose, observe


@dataclass(frozen=True)
class EnsembleSolver(MemberSolver):
    """A subclass says only how the members are moved by an observation."""

    num_particles: int = 100
    inflation: float | Literal["adaptive"] = 1.0
    localization: GaspariCohn | None = None

    accuracy = "not exact: it updates a finite ensemble as if it were Gaussian"
    _traced = ("inflation",)

    def __post_init__(self) -> None:
        self._require_count("num_particles", 2)
        if isinstance(self.inflation, str):
            self._require_choice("inflation", ["adaptive"])
            object.__setattr__(self, "_traced", ())
        else:
            self._require_number("inflation", 1, closed=True)
        if not isinstance(self.localization, GaspariCohn | None):
            self._reject("localization", "a gb.GaspariCohn or None")

    @abstractmethod
    def update(
        self,
        key: Array,
        anomalies: Anomalies,
        innovation: Innovation,
        adjustment: Adjustment,
        stage: Stage,
        scoring: Scoring,
    ) -> Float[Array, "n members"]:
        """Each member's analysis, less the forecast's mean."""

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if self.localization is not None:
            locate(self.localization, model.layout)
        return analysis_objection(model, scoring)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        notes = analysis_notes(model)
        if self.localization and (count := locate(self.localization, model.layout).elsewhere.size):
            notes.append(f"{count} entries of the state have no position, and are global.")
        return notes

    def tuning(self) -> tuple[float, GaspariCohn | None]:
        return 1.0 if isinstance(self.inflation, str) else self.inflation, self.localization

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Any]:
        members, link = super().init(key, origin, smoothing)
        return Inflated.at_first(members) if isinstance(self.inflation, str) else members, link

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        if not isinstance(state, Inflated):
            return super().step(key, state, stage, scoring, smoothing)
        fixed = self._with(inflation=(factor := jnp.exp(state.log_factor)))
        members, info = MemberSolver.step(fixed, key, state.members, stage, scoring, smoothing)
        info.diagnostics["inflation"] = factor
        return state.after(members, info, stage), info

    def carried(self, state: Any) -> Belief:
        return super().carried(getattr(state, "members", state))

    def start_backward(self, key: Array, state: Any, num_paths: int | None) -> Any:
        return super().start_backward(key, getattr(state, "members", state), num_paths)

    def assimilate(
        self, key: Array, forecast: Members, stage: Stage, scoring: Scoring
    ) -> Assimilated:
        noise_key, update_key = jax.random.split(key)
        (mean, anomalies), (innovation, expected, noise) = (
            decompose(forecast),
            observe(forecast, stage),
        )
        rule, structure = scoring.noise, stage.layout.structure
        # Judging each entry alone needs no correlations, and so no sensor-by-sensor taper.
        alone = self.local and (rule is None or rule.by_entry(structure, local=True))
        judged = innovation if alone else self.tapered(innovation, stage)
        context = Context(noise_key, stage, self.local)
        adjustment, _, diagnostics, variance, memory = assess(scoring, context, judged, noise)
        departures = self.update(update_key, anomalies, innovation, adjustment, stage, scoring)
        observation = Moments(expected.mean, expected.variance + variance)
        return Assimilated(mean + departures.T, observation, diagnostics, memory)

    def tapered(self, innovation: Innovation, stage: Stage) -> Innovation:
        """The innovation with the forecast's covariance localized."""
        if self.localization is None:
            return innovation
        taper = self.localization.correlation(locate(self.localization, stage.layout).sensors)
        return innovation._replace(
            spread=covariance_root(taper * (innovation.spread @ innovation.spread.T))
        )

    def global_gain(self, innovation: Innovation, adjustment: Adjustment, stage: Stage) -> Gain:
        """One gain for the whole state, with tapered covariances if localized."""
        adjusted = innovation.adjusted(adjustment)
        if self.localization is None:
            return gain_of(adjusted)
        cross = jnp.asarray(locate(self.localization, stage.layout).cross_taper())
        return Tapered.of(adjusted, self.tapered(innovation, stage).adjusted(adjustment), cross)

    def warnings(self, diagnostics: Mapping[str, np.ndarray], scoring: Scoring) -> list[str]:
        more = "a shorter half-width" if self.localization else "gb.LETKF with a `localization`"
        return lost_track(diagnostics, f"more `inflation`, more members, {more}")
