"""The Kalman filter (Kalman, 1960)."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gbfilter.errors import quoted
from gbfilter.noise.base import Context
from gbfilter.numerics.diffuse import mapped
from gbfilter.program.analysis.findings import Departure, findings
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info, KnownEntries, Scoring
from gbfilter.solvers.beliefs import (
    Belief,
    Diffuse,
    Gaussian,
    Particles,
    flat_of,
    proper,
    with_flat,
)
from gbfilter.solvers.gaussian import diffuse
from gbfilter.solvers.gaussian.base import Forecast, GaussianSolver, Link
from gbfilter.solvers.gaussian.diffuse import Determined, DiffuseState
from gbfilter.solvers.time_loop import Diagnostics


@dataclass(frozen=True)
class Kalman(GaussianSolver):
    """The Kalman filter and smoother, which are exact for a linear Gaussian model.

    They hold a square root of the covariance. A static site with a flat prior, such as
    `ImproperUniform`, gets the exact diffuse start.

    References:
        Durbin and Koopman (2012), *Time Series Analysis by State Space Methods*, chapters 4 and 5.

    Examples:
        >>> import jax, gbfilter as gb
        >>> flt = gb.Filter(gb.models.local_level, solver=gb.Kalman())
        >>> flt.run(jax.random.key(0), [5.1, 4.8, 5.3]).mean["level"].round()
        array([5., 5., 5.])
    """

    exact = True
    has_diffuse_start = True
    accuracy = "exact"
    remedy = "noise=gb.Anomalies(), which follows a true jump, or else more process noise"

    @property
    def has_steady_state(self) -> bool:
        return type(self) is Kalman  # a subclass may let the data change its covariance

    def objection(self, model: StateSpaceModel, scoring: Scoring) -> str | None:
        if found := [
            f for f in findings(model.structure) if f.departure is not Departure.HEAVY_TAILS
        ]:
            return "; ".join(finding.text for finding in found)
        return super().objection(model, scoring)

    def predict(self, carried: Gaussian, stage: Stage) -> Gaussian:
        offset, dynamics, loading = stage.transition_parts()
        root = jnp.hstack([dynamics @ carried.root, loading])
        return Gaussian(offset + dynamics @ carried.mean, root)

    def observe(self, prior: Gaussian, stage: Stage) -> Gaussian:
        return prior.through(stage.observation_map())

    def forecast(self, state: Any, stage: Stage) -> Forecast:
        # Composing the two maps first spares the product of the dynamics with the whole root.
        (offset, dynamics, loading), sight = stage.transition_parts(), stage.observation_map()
        seen = sight.matrix @ dynamics
        expected = Gaussian(
            sight.offset + sight.matrix @ offset + seen @ state.mean,
            jnp.hstack([seen @ state.root, sight.matrix @ loading]),
        )
        found = Forecast.of(expected, stage.observation_noise(), stage)
        return found if flat_of(state) is None else diffuse.forecast(found, state, stage)

    def notes(self, model: StateSpaceModel, scoring: Scoring) -> list[str]:
        notes = super().notes(model, scoring)
        if flat := [site.name for site in model.structure.free if site.flat]:
            notes.append(
                f"the prior of {quoted(flat)} is flat, so the start is exactly diffuse, and the "
                "likelihood is the integral over that prior."
            )
        return notes

    def init(self, key: Array, origin: Stage, smoothing: bool) -> tuple[Any, Link | None]:
        if any(site.flat for site in origin.layout.draws):
            return diffuse.init(origin, smoothing)
        return super().init(key, origin, smoothing)

    def step(
        self, key: Array, state: Any, stage: Stage, scoring: Scoring, smoothing: bool
    ) -> tuple[Any, Info]:
        if isinstance(state, DiffuseState):
            return diffuse.step(self, Context(key, stage), state, scoring, smoothing)
        if isinstance(state, Determined):
            after, info = super().step(key, state.proper, stage, scoring, smoothing)
            return diffuse.after_ordinary_step(state, after, info)
        return super().step(key, state, stage, scoring, smoothing)

    def carried(self, state: Any) -> Belief:
        return with_flat(proper(state), flat_of(state))

    def with_known_entries(
        self, arrays: dict[str, Any], known: KnownEntries
    ) -> dict[str, Any] | None:
        enlarged = super().with_known_entries(arrays, known)
        if enlarged is not None and "belief.flat" in arrays:
            enlarged["belief.flat"] = np.zeros((len(known.old), arrays["belief.flat"].shape[1]))
            enlarged["belief.flat"][known.old] = arrays["belief.flat"]
        return enlarged

    def start_backward(self, key: Array, state: Any, num_paths: int | None) -> Any:
        if not isinstance(state, DiffuseState):
            return super().start_backward(key, state, num_paths)
        white, flat = diffuse.last_message(state)
        return Diffuse(
            white if num_paths is None else Particles(white.sample(key, num_paths)), flat
        )

    def backward(
        self, key: Array, message: Any, link: Link, stage: Stage
    ) -> tuple[Any, Belief, Diagnostics]:
        if not isinstance(message, Diffuse):
            return super().backward(key, message, link, stage)
        earlier, own, diagnostics = super().backward(key, message.proper, link, stage)
        assert isinstance(own, Gaussian | Particles)
        count = message.flat.shape[1]  # only the rows of `δ` are flat
        earlier_flat, own_flat = (
            mapped(gain[:, -count:], message.flat[-count:])
            for gain in (link.earlier_gain, link.state_gain)
        )
        return Diffuse(earlier, earlier_flat), Diffuse(own, own_flat), diagnostics
