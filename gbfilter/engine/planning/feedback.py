"""Decide whether fed-back readings join the state so that they can be doubted."""

from dataclasses import replace
from functools import lru_cache

from gbfilter.engine.state import State
from gbfilter.errors import ModelError
from gbfilter.program.analysis.findings import Departure, findings
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.splitting.plates import split
from gbfilter.solvers.base import Scoring, Solver
from gbfilter.solvers.feedback import doubts_feedback


def with_doubted_feedback(
    model: StateSpaceModel, solver: Solver | None, scoring: Scoring, after: State | None
) -> StateSpaceModel:
    """The model with its fed-back readings in the state, if they may be doubted and can be."""
    structure = model.structure
    if structure.gaps or not (doubts_feedback(scoring) and structure.doubtable):
        return model
    if (latent := _with_latent_feedback(structure)) is None:
        return model
    doubted = replace(model, structure=latent)
    if solver is not None and solver.objection(doubted, scoring):
        return model
    if after is not None and not _can_enlarge_belief(model, solver):
        return model
    return doubted


@lru_cache(maxsize=256)
def _with_latent_feedback(structure: Structure) -> Structure | None:
    """The structure in which they are latent, unless that alone rules out a Gaussian filter."""
    latent = replace(structure, gaps=True)
    try:
        latent.check()
    except ModelError:
        return None
    new = set(findings(latent)).difference(findings(structure))
    return latent if all(f.departure is Departure.NONLINEAR and f.smooth for f in new) else None


def _can_enlarge_belief(model: StateSpaceModel, solver: Solver | None) -> bool:
    """Whether a state that was saved with the readings known can take them into its belief."""
    if (solver is None or solver.splits_series) and split(model.structure, model.keep):
        return False
    return solver is None or type(solver).with_known_entries is not Solver.with_known_entries
