"""Give values to some static sites of a program that has been read, without running it again."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from gbfilter.errors import ModelError, suggest
from gbfilter.graph.flat import Graph
from gbfilter.program.analysis.structure import Structure, interned, structure_of
from gbfilter.program.lowering.step_alignment import StaticPathError
from gbfilter.program.recording.params import ParamShapeError
from gbfilter.program.recording.scaled_sites import scale_factor_name
from gbfilter.program.sites import Kind, Place


def with_values(
    written: Structure, inputs: list[Any], values: Mapping[str, Any]
) -> tuple[Structure, list[Any]]:
    """The structure and the inputs that `params=` with these values would have given."""
    if not values:
        return written, inputs
    free = {site.name: site for site in written.recording.of_kind(Kind.LATENT, Kind.PARAM)}
    for name, value in values.items():
        if name not in free:
            raise ModelError(f"The fit's {name!r} is no site of the model. {suggest(name, free)}")
        if free[name].place is Place.STEP and free[name].kind is Kind.LATENT:
            raise StaticPathError(name)
        if np.shape(value) != (shape := free[name].distribution.shape):
            raise ParamShapeError(name, np.shape(value), shape)
    names = tuple(sorted(values))
    return _as_inputs(written, names), [*inputs, *(values[name] for name in names)]


@lru_cache(maxsize=256)
def _as_inputs(written: Structure, names: tuple[str, ...]) -> Structure:
    old, sites = written.traced, {site.name: site for site in written.recording.sites}
    variables = tuple(sites[name].value for name in names)
    ops = tuple(op for op in old.ops if set(op.outputs).isdisjoint(variables))
    gone = {*names, *map(scale_factor_name, names)}
    kept = tuple(site for site in sites.values() if site.name not in gone)
    graph = Graph(ops, old.types, old.inputs + variables, old.outputs)
    return interned(structure_of(graph, replace(written.recording, sites=kept)))
