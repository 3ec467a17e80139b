"""Look for signs of bad input with NumPy alone, to refuse it before the filter compiles."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from gbfilter.engine.checks.nan_causes import first_repeated_row, raise_for_bad_input
from gbfilter.engine.loop.job import Job
from gbfilter.errors import warn
from gbfilter.graph.flat import Graph, Values, Var
from gbfilter.graph.on_host import can_evaluate, evaluate_on_host
from gbfilter.program.analysis.structure import Structure
from gbfilter.program.densities.families import GaussianFamily, MixtureFamily
from gbfilter.program.sites import Kind


def check_inputs(job: Job) -> None:
    """Raise for bad input. The exact search must be compiled, so a quick look comes first."""
    structure = job.model.structure
    values = dict(zip(structure.graph.inputs, job.model.inputs, strict=True))
    bounded = any(not (s.gaussian or s.heavy_tailed or s.is_factor) for s in structure.observations)
    doubted = {
        (role, root)
        for role, root, var, literal in _sources(structure)
        if _is_suspect(role, np.asarray(values.get(var, literal)))
    }
    if bounded or not all(_is_cleared(structure.graph, values, *part) for part in doubted):
        raise_for_bad_input(job, job.model.length)
    if job.start is None and (repeat := first_repeated_row(job.model)):
        warn(
            f"The model reads past the end of the data of {repeat[0]!r}. As in NumPyro, that "
            f"repeats the last row, so from step {repeat[1]} on the result takes that row for new "
            "data. To go on from the forecasts instead, take lags from the carry, by feeding back "
            "the value that `numpyro.sample` returns."
        )


def _is_cleared(graph: Graph, values: Values, role: str, root: Var) -> bool:
    """Whether a part is fine though a number behind it is not, as in a scale of `abs(x)`."""
    if role == "data" or not can_evaluate(graph, [root]):
        return False
    value = np.asarray(evaluate_on_host(graph, values, [root])[0])
    return not (_is_suspect(role, value) or _is_suspect("input", value))


@lru_cache(maxsize=256)
def _sources(structure: Structure) -> list[tuple[str, Var, Var, Any]]:
    """Each part of each site, with each input or literal behind it and that literal's value."""
    graph = structure.graph
    sites = [s for s in structure.recording.sites if s.kind in (Kind.LATENT, Kind.OBSERVED)]
    stop = {site.value for site in sites}
    leaves: dict[Var, Any] = dict.fromkeys(graph.inputs)
    leaves |= {op.outputs[0]: op.params["value"] for op in graph.ops if op.name == "literal"}

    def behind(root: Var) -> set[Var]:
        found = graph.ancestors([root], stop)
        carried = [leaf for leaf in structure.known_carry if leaf.before in found]
        return found | graph.ancestors((var for leaf in carried for var in leaf), stop)

    def parts() -> Iterator[tuple[str, Var]]:
        for site in sites:
            yield from (("input", var) for var in site.params)
            if site.kind is Kind.OBSERVED:
                yield "data", site.data
            family = site.family.core if isinstance(site.family, MixtureFamily) else site.family
            if isinstance(family, GaussianFamily):
                yield from zip(family.form, site.params[1:], strict=False)

    return [
        (role, root, var, leaves[var])
        for role, root in dict.fromkeys(parts())
        for var in behind(root)
        if var in leaves and graph.types[var].dtype.type in (np.float32, np.float64)
    ]


def _is_suspect(role: str, value: np.ndarray) -> bool:
    if role == "data":
        return bool(np.isinf(value).any())
    if role == "input":
        return not np.isfinite(value).all()
    if role == "covariance_matrix" and value.ndim > 1 and value.shape[-1] == value.shape[-2]:
        return not _is_definite(value)
    return role in ("scale", "cov_diag", "covariance_matrix") and bool(np.any(value < 0))


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return np.allclose(matrix, matrix.mT, atol=0)
