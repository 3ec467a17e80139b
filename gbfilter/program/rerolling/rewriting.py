"""Write the scan that a Python loop stands for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.errors import ModelError
from gbfilter.graph.flat import Graph, Values, Var, trace
from gbfilter.program.recording.placeholders import (
    array_type,
    output_row,
    placeholder,
    row_at,
    with_placeholders,
)
from gbfilter.program.recording.scans import SCAN_TEMPLATE
from gbfilter.program.rerolling.matching import Pass, Template
from gbfilter.program.rerolling.passes import find_passes, find_stacks, site_inputs, stem
from gbfilter.program.sites import Kind, Leaf, Loop, Place, Recording, Row, Site

# This many first passes may differ from the rest. Their sites stay static.
_MOST_PEELED = 3


class _IrregularError(Exception):
    """The passes are not all alike. Its argument says how, to follow a site's name."""


def reroll(graph: Graph, recording: Recording) -> tuple[Graph, list[Any], Recording] | None:
    """The program with a scan for its Python loop, if it has one, and its graph's added inputs.

    Raises a `ModelError` for a loop over time that no scan can stand for.
    """
    if recording.loops or not (passes := find_passes(recording.sites)):
        return None
    template = Template(graph, recording.sites, passes, find_stacks(graph, passes))
    kinds = {site.kind for site in passes[0]}
    linked = any(template.newest.get(var) == len(passes) - 2 for var in template.inputs)
    if Kind.OBSERVED not in kinds and not linked:  # only a list of coefficients
        return None
    types = graph.abstract(graph.inputs)
    try:
        return trace(lambda *inputs: _ScanWriter(template, recording, inputs).write(), *types)
    except _IrregularError as error:
        if Kind.LATENT not in kinds:
            return None
        raise ModelError(
            f"The Python loop that makes {passes[-1][0].name!r} {error}, so it cannot be read as "
            "one step. Write one step, with `jnp.where` for what differs and the past in its "
            f"carry, and scan it:\n\n{SCAN_TEMPLATE}"
        ) from None


class _ScanWriter:
    """Replays what comes before the loop, then the template once, and then what follows."""

    def __init__(self, template: Template, recording: Recording, inputs: Sequence[Array]) -> None:
        self.template, self.graph, self.recording = template, template.graph, recording
        self.passes: list[Pass] = template.match()
        self.first, self.anchor = self.passes[0].number, inputs[0]
        if self.first > _MOST_PEELED or len(self.passes) < 2:
            raise _IrregularError("does not compute the same at every pass")
        self.repeated = template.passes[self.first :]
        """The sites of each pass that the scan stands for."""
        self.outside: Values = dict(zip(self.graph.inputs, inputs, strict=True))
        self.step: Values = {}
        self.rows: list[Row] = []
        self.delays: list[tuple[Var, list[Array], list[Array]]] = []
        """For each carried value: its source, and the initial and present value at each lag."""

    def write(self) -> Recording:
        """The recording with one loop."""
        self._replay_outside()
        time = placeholder(array_type((), discrete=True), self.anchor)
        sites = self._replay_step(time)
        carry = [
            Leaf(*leaf)
            for source, initial, before in self.delays
            for leaf in zip(initial, before, [*before[1:], self.step[source]], strict=True)
        ]
        last = tuple(placeholder(leaf.before, self.anchor) for leaf in carry)
        early, outputs = set(self.outside), self._stacked()
        self._replay_outside()
        names = tuple(site.name for site in sites)
        loop = Loop(tuple(carry), tuple(self.rows), time, len(self.passes), last, outputs, names)
        before, after = self._other_sites(early)
        own_names = zip(*([site.name for site in own] for own in self.repeated), strict=True)
        return Recording(
            (*before, *sites, *after),
            (loop,),
            self.recording.incomplete,
            numbered=tuple(zip(names, own_names, strict=True)),
        )

    def _replay_outside(self) -> None:
        """Compute every value whose inputs are at hand, but none of the loop's own draws."""
        drawn = {site.value for own in self.repeated for site in own if site.kind is Kind.LATENT}
        for op in self.graph.ops:
            is_new = op.outputs and op.outputs[0] not in self.outside and op.outputs[0] not in drawn
            if is_new and all(var in self.outside for var in op.inputs):
                self.outside |= op.results(self.outside)

    def _replay_step(self, time: Array) -> list[Site]:
        template, step = self.template, self.step
        for var in template.inputs:
            step[var] = self._input(var, time)
        draws = {site.value: site for site in template.passes[-1] if site.kind is Kind.LATENT}
        sites: dict[str, Site] = {}
        for op in self.graph.ops:
            if template.own.isdisjoint(op.outputs):
                continue
            if site := draws.get(op.outputs[0]):
                sites[site.name] = self._site(site)
                step[site.value] = sites[site.name].value
                continue
            for var, value in op.results(step).items():
                if var in self.passes[0].replaced:
                    value = jnp.where(time == 0, self._known(self.passes[0].values[var]), value)
                step[var] = value
        return [sites.get(site.name) or self._site(site) for site in template.passes[-1]]

    def _site(self, site: Site) -> Site:
        """A site of the step, named by its stem."""
        name = (stem(site.name) or "").replace("[]", "").replace("()", "").strip("_ -./")
        taken = {other.name for other in self.recording.sites}
        taken |= {stem(other.name) or "" for other in self.template.passes[-1] if other is not site}
        name = name if name and name not in taken else f"{stem(site.name)}{{t}}"
        site, inputs = replace(site, name=name), site_inputs(self.graph, site)
        values = [jnp.asarray(self.step[var]) for var in inputs]
        if site.kind is Kind.DETERMINISTIC:
            return replace(site, place=Place.STEP, value=values[0])
        params, data = tuple(values[: len(site.params)]), (*values[len(site.params) :], None)[0]
        site = replace(site, place=Place.STEP, params=params, data=data)
        return with_placeholders(site, self.anchor)

    def _input(self, var: Var, time: Array) -> Any:
        """A value from outside the template: a constant, a row of data, or a leaf of the carry."""
        each = [one.values.get(var) for one in self.passes]
        given = [own for own in each if own is not None]
        if all(own in self.outside for own in given):
            if self.template.is_constant(given):
                return self.outside[given[0]]
            series = jnp.stack([self.outside[given[0] if own is None else own] for own in each])
            self.rows.append(row_at(series, time))
            return self.rows[-1].current
        if (source := self.template.source(var, self.passes)) is None:
            raise _IrregularError("uses earlier values at no fixed lag")
        like = self.graph.types[var]
        # The first pass may not use it. A 1 is then safe in any function.
        initial = [
            jnp.ones(like.shape, like.dtype) if own is None else self._known(own)
            for own in each[: source[1]]
        ]
        before = [placeholder(like, self.anchor) for _ in initial]
        self.delays.append((source[0], initial, before))
        return before[0]

    def _known(self, var: Var) -> Array:
        if var not in self.outside:
            raise _IrregularError("starts with passes that are unlike the rest")
        return jnp.asarray(self.outside[var], self.graph.types[var].dtype)

    def _stacked(self) -> tuple[Row, ...]:
        """The scan's outputs, which take the place of the arrays made from the passes' values."""
        outputs, count = [], len(self.passes)
        for result, axis, rows in self.template.stacks:
            outputs.append(output_row(jnp.asarray(self.step[rows[-1]]), count, self.anchor))
            path = outputs[-1].series
            earlier = [self._known(var)[None] for var in rows[:-count]]
            whole = jnp.concatenate([*earlier, path]) if earlier else path
            self.outside[result] = jnp.moveaxis(whole, 0, axis)
        return tuple(outputs)

    def _other_sites(self, early: set[Var]) -> tuple[list[Site], list[Site]]:
        """The sites that are no part of the step: those that do not depend on it, and the rest."""
        inside = {site.name for own in self.repeated for site in own}
        before, after = [], []
        for site in self.recording.sites:
            needed = set(jax.tree.leaves(site))
            if site.name in inside:
                continue
            if needed <= early:
                before.append(jax.tree.map(self.outside.get, site))
            elif needed <= self.outside.keys():
                after.append(replace(jax.tree.map(self.outside.get, site), place=Place.AFTER))
            elif site.kind is not Kind.DETERMINISTIC:
                raise _IrregularError(f"has single passes that {site.name!r} uses afterwards")
        return before, after
