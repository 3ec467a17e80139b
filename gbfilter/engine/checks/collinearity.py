"""Warn of regressors whose effects the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from gbfilter.data.labels import Labelled
from gbfilter.errors import warn
from gbfilter.graph.flat import Var
from gbfilter.graph.on_host import can_evaluate, evaluate_on_host
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.sites import Site

# A mixture of columns of unit length that is shorter than this is only rounding.
_NEGLIGIBLE = 1e-9


def check_regressors(model: StateSpaceModel, labelled: Sequence[Labelled]) -> None:
    """Check the regressors of each free site whose `infer` has the hint `"unit_roots"`."""
    for site in model.structure.free:
        if site.unit_roots is None or (found := _regressors(model, site)) is None:
            continue
        x, observed = found
        patterns = _patterns(site.unit_roots, len(x))[observed]
        if observed.sum() < x.shape[1] + patterns.shape[1] or not np.isfinite(x).all():
            continue  # too short to tell, or refused by the check of the inputs
        if not (columns := _dependent_columns(x[observed], patterns)).size:
            continue
        names = ", ".join(_name(x, column, labelled) for column in columns)
        others = ["each other"] * (len(columns) > 1)
        if not np.array_equal(columns, _dependent_columns(x[observed], patterns[:, :0])):
            others.append("the model's own level, trend or season")
        cause = f"collinear with {' or with '.join(others)}" if others else "zero"
        warn(
            f"Where there are observations, the regressors {names} are {cause}. The data "
            f"cannot determine their {site.name!r}, which are then set by the prior. Leave out "
            "the redundant ones."
        )


def _regressors(model: StateSpaceModel, site: Site) -> tuple[np.ndarray, np.ndarray] | None:
    """The matrix whose rows the step multiplies by a site, and which steps observe anything."""
    structure, graph = model.structure, model.structure.graph

    def scanned(variables: Sequence[Var]) -> list[np.ndarray]:
        behind = graph.ancestors(variables)
        series = [row.series for row in structure.recording.loop.rows if row.current in behind]
        if not can_evaluate(graph, series):
            return []
        given = dict(zip(graph.inputs, model.inputs, strict=True))
        return [np.reshape(x, (model.length, -1)) for x in evaluate_on_host(graph, given, series)]

    products = [op for op in graph.ops if op.name == "dot_general" and op.inputs[1] == site.value]
    matrices = scanned([op.inputs[0] for op in products])
    data = scanned([observation.data for observation in structure.observations])
    if len(matrices) != 1 or not data:
        return None
    return matrices[0], ~np.isnan(np.hstack(data)).all(axis=1)


def _patterns(frequencies: Sequence[float], length: int) -> np.ndarray:
    """A column for each wave. A frequency that is repeated brings the next power of time."""
    time, columns = np.arange(length), [np.zeros((length, 0))]
    for position, frequency in enumerate(frequencies):
        growth = (time / length) ** frequencies[:position].count(frequency)
        waves = [np.cos] if frequency in (0, 0.5) else [np.cos, np.sin]
        columns += [growth * wave(2 * np.pi * frequency * time) for wave in waves]
    return np.column_stack(columns)


def _dependent_columns(x: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """The columns that take part in any mixture which is zero, or is one of the `patterns`."""
    lengths = np.linalg.norm(x, axis=0)
    x = x / np.where(lengths > 0, lengths, 1.0)
    _, sizes, mixtures = np.linalg.svd(x - patterns @ np.linalg.lstsq(patterns, x)[0], False)
    return np.flatnonzero(np.linalg.norm(mixtures[sizes < _NEGLIGIBLE], axis=0) > 1e-5)


def _name(x: np.ndarray, column: int, labelled: Sequence[Labelled]) -> str:
    for given in labelled:
        if given.columns is not None and np.array_equal(given.values, x):
            return repr(given.columns.tolist()[column])
    return f"x[:, {column}]"
