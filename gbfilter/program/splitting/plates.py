"""Prove that the series in a plate share nothing random, and cut the model down to one of them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.graph.bounds import unguarded
from gbfilter.graph.flat import Values, Var, trace
from gbfilter.graph.rowwise import rowwise, with_size
from gbfilter.program.analysis.structure import Structure, structure_of
from gbfilter.program.lowering.site_rows import site_row
from gbfilter.program.model import StateSpaceModel
from gbfilter.program.recording.placeholders import placeholder, with_placeholders
from gbfilter.program.sites import Kind, Leaf, Loop, Recording, Row, Site


class CoupledError(Exception):
    """Something random reaches more than one series."""


@dataclass(frozen=True, eq=False)
class Series:
    """A plate of independent series, and the structure of any one."""

    plate: str
    count: int
    structure: Structure
    axes: dict[str, int]
    """The plate's axis in each site that has it."""
    constants: Sequence[Any] = field(repr=False)

    def one(self, model: StateSpaceModel, index: Any) -> StateSpaceModel:
        """The model of one series."""
        return StateSpaceModel((*model.inputs, index, *self.constants), self.structure, model.keep)


@lru_cache(maxsize=256)
def split(structure: Structure, keep: frozenset[str] | None) -> Series | None:
    """The longest plate over all observations whose series are independent, if there is one."""
    if not structure.observations:
        return None
    first = structure.observations[0]
    for plate, axis in sorted(first.plates, key=lambda p: -first.distribution.shape[p[1]]):
        if (count := first.distribution.shape[axis]) > 1:
            with suppress(CoupledError):
                axes = _series_axes(structure, plate, count, keep)
                return _one_series(structure, plate, count, axes)
    return None


def _series_axes(
    structure: Structure, plate: str, count: int, keep: frozenset[str] | None
) -> dict[Var, int]:
    """The series' axis in every random value that a kept site or an observation needs."""
    axes: dict[Var, int] = {}
    if any(len({*map(structure.is_random, op.outputs)}) > 1 for op in structure.graph.ops):
        raise CoupledError  # a loop that computes known and random values together
    for site in structure.observations + structure.offsets:
        if (axis := dict(site.plates).get(plate)) is None:
            raise CoupledError
        axes = with_axes_behind(structure, axes, site.value, axis, structure.is_random)
    for site in structure.recording.sites:
        wanted = site.kind is Kind.LATENT or keep is None or site.name in keep
        if wanted and site.value not in axes and structure.is_random(site.value):
            shape = structure.graph.types[site.value].shape
            axis = next((a for a, size in enumerate(shape) if size == count), None)
            if axis is None:
                raise CoupledError
            axes = with_axes_behind(structure, axes, site.value, axis, structure.is_random)
    return axes


def with_axes_behind(
    structure: Structure,
    known: dict[Var, int],
    root: Var,
    axis: int,
    is_random: Callable[[Var], bool],
) -> dict[Var, int]:
    """`known`, with the series' axis in each random value that `root` is computed from."""
    graph, axes = structure.graph, dict(known)
    sites = {s.value: s for s in structure.recording.of_kind(Kind.LATENT, Kind.OBSERVED)}
    leaves = {leaf.before: leaf for leaf in structure.random_carry}
    pending: list[tuple[Var, int | None]] = [(root, axis)]
    while pending:
        var, own = pending.pop()
        if not is_random(var) and (var != root or var not in sites):
            continue
        if own is None or axes.get(var, own) != own:
            raise CoupledError
        if var in axes:
            continue
        axes[var] = own
        if leaf := leaves.get(var):
            pending += [(leaf.initial, own), (leaf.after, own)]
        elif var in sites and own < len(sites[var].distribution.batch_shape):
            pending += site_row(structure.traced, sites[var], own).inputs
        elif rule := rowwise(graph, op := unguarded(graph.producers[var]), own):
            pending += zip(op.inputs, rule.axes, strict=True)
        else:
            raise CoupledError
    return axes


def _one_series(structure: Structure, plate: str, count: int, axes: dict[Var, int]) -> Series:
    graph, sites = structure.graph, structure.recording.sites
    types = [*graph.abstract(graph.inputs), jax.ShapeDtypeStruct((), jnp.int32)]
    one, constants, recording = trace(lambda *x: _SeriesWriter(structure, axes, x).write(), *types)
    single = replace(structure_of(one, recording), gaps=structure.gaps)
    named = {site.name: axes[site.value] for site in sites if site.value in axes}
    return Series(plate, count, single, named, constants)


class _SeriesWriter:
    """Replays the graph: what is known stays whole, and what is random becomes one series' row."""

    def __init__(self, structure: Structure, axes: dict[Var, int], inputs: Sequence[Array]) -> None:
        self.structure, self.axes = structure, axes
        self.anchor, self.index = inputs[0], inputs[-1]
        self.known: Values = dict(zip(structure.graph.inputs, inputs, strict=False))
        self.rows: Values = {}

    def write(self) -> Recording:
        """The recording of one series."""
        structure, known, rows, axes = self.structure, self.known, self.rows, self.axes
        graph, recording, loop = structure.graph, structure.recording, structure.recording.loop
        sampled = {site.value: site for site in recording.of_kind(Kind.LATENT, Kind.OBSERVED)}
        sites: dict[str, Site] = {}
        for op in graph.ops:
            axis = next((axes[var] for var in op.outputs if var in axes), None)
            if axis is not None and (site := sampled.get(op.outputs[0])):
                one_row = site_row(structure.traced, site, axis)
                sites[site.name] = with_placeholders(one_row.filled(self._fetch), self.anchor)
                rows[site.value] = jnp.expand_dims(sites[site.name].value, axis)
            elif axis is not None and op.name == "placeholder":
                like = graph.types[op.outputs[0]]
                row = jax.ShapeDtypeStruct(with_size(like.shape, axis, 1), like.dtype)
                rows[op.outputs[0]] = placeholder(row, self.anchor)
            elif axis is not None and (rule := rowwise(graph, unguarded(op), axis)):
                inputs = map(self._fetch, op.inputs, rule.axes)  # the new graph gets new guards
                rows.update(zip(op.outputs, rule.apply(*inputs), strict=True))
            if not op.outputs or any(map(structure.is_random, op.outputs)):
                continue
            if op.name == "placeholder":
                known[op.outputs[0]] = placeholder(graph.types[op.outputs[0]], self.anchor)
            else:
                known |= op.results(known)
        for site in recording.of_kind(Kind.DETERMINISTIC):
            if site.value in axes:
                value = jnp.squeeze(self._fetch(site.value, axes[site.value]), axes[site.value])
                sites[site.name] = replace(site, value=value)
            elif site.value in known and site.name not in structure.unreported:
                sites[site.name] = replace(site, value=known[site.value])
        carry = [Leaf(*map(known.get, leaf)) for leaf in structure.known_carry]
        carry += [
            Leaf(*(self._fetch(var, axes[leaf.before]) for var in leaf))
            for leaf in structure.random_carry
            if leaf.before in axes
        ]
        scanned = tuple(Row(*map(known.get, row)) for row in loop.rows)
        ordered = tuple(sites[site.name] for site in recording.sites if site.name in sites)
        single = Loop(tuple(carry), scanned, known[loop.time], loop.length)
        return Recording(ordered, (single,), recording.incomplete)

    def _fetch(self, var: Var, axis: int | None) -> Any:
        if axis is None:
            return self.known[var]
        if self.structure.is_random(var):
            return self.rows[var]
        return lax.dynamic_slice_in_dim(
            self.known[var], self.index, 1, axis, allow_negative_indices=False
        )
