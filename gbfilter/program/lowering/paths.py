"""Find a program's long paths, and rewrite a short convolution of one as a sum of its lags."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.graph.flat import Graph, Op, Values, Var, trace
from gbfilter.graph.primitives import is_known
from gbfilter.program.lowering.time_axes import NoTimelineError, Program, Timeline, probe_rows
from gbfilter.program.sites import Recording

LONGEST_WINDOW = 200
"""The most steps that one observation may use. Each of them takes a place in the state."""


class Paths:
    """The results of the loops and running sums that draw at each step, except the short ones."""

    def __init__(self, program: Program) -> None:
        self.program = program
        lengths = {var: loop.length for var, loop in program.loop_of.items()}
        for op in program.graph.ops:
            if op.name in ("cumsum", "scan") and op.outputs[0] in program.random:
                axis = op.params.get("axis", 0)
                for var in op.outputs:
                    if self._is_drawn_by_step(var, axis):
                        lengths[var] = program.length(var, axis)
        longest = max([*lengths.values(), *(x.length for x in program.recording.loops)], default=0)
        self.sources = {var for var, length in lengths.items() if 2 * length > longest}
        self.reached = program.graph.descendants(self.sources)

    def time_axis(self, var: Var) -> int | None:
        """The axis along which a value can be computed a step at a time, if there is one."""
        for axis in range(self.program.graph.types[var].ndim):
            probe = self._probe(var, axis)
            if probe.linked and any(map(probe.timed.__contains__, self.sources)):
                return axis
        return None

    def _is_drawn_by_step(self, var: Var, axis: int) -> bool:
        if not self.program.graph.types[var].ndim:
            return False
        probe = self._probe(var, axis)
        return bool(probe.loops) or not self.program.outside.keys().isdisjoint(probe.timed)

    def _probe(self, var: Var, axis: int) -> Timeline:
        with suppress(NoTimelineError):
            return probe_rows(self.program, var, axis)
        return Timeline()


def delayed(array: Array, axis: int, delay: int, length: int) -> Array:
    """`length` rows, of which row `t` is the array's row `t − delay`, or zero if it has none."""
    config = [(0, 0, 0)] * array.ndim
    config[axis] = (delay, length - delay - array.shape[axis], 0)
    return lax.pad(array, jnp.zeros((), array.dtype), config) if any(config[axis]) else array


def replay(graph: Graph, inputs: Sequence[Any], changed: dict[Op, Callable[..., Any]]) -> Values:
    """Every value of a graph, with other functions in place of some operations."""
    values: Values = dict(zip(graph.inputs, inputs, strict=True))
    for op in graph.ops:
        values |= replace(op, apply=changed.get(op, op.apply)).results(values)
    return values


def without_convolutions(paths: Paths) -> tuple[Graph, list[Any], Recording] | None:
    """The program with sums of lags for its short convolutions of a path; None if it has none."""
    graph, recording = paths.program.graph, paths.program.recording
    changed: dict[Op, Callable[..., Any]] = {
        op: partial(_sum_of_lags, op, graph.types[op.outputs[0]])
        for op in graph.ops
        if _is_short_convolution(paths, op)
    }
    if not changed:
        return None
    return trace(
        lambda *inputs: jax.tree.map(replay(graph, inputs, changed).get, recording),
        *graph.abstract(graph.inputs),
    )


def _is_short_convolution(paths: Paths, op: Op) -> bool:
    if op.name != "conv_general_dilated" or not is_known(op):
        return False
    (signal, kernel), params = op.inputs, op.params
    return (
        signal in paths.reached
        and kernel not in paths.reached
        and tuple(params["lhs_dilation"]) == tuple(params["rhs_dilation"]) == (1,)
        and params["batch_group_count"] == 1
        and paths.program.length(kernel, params["dimension_numbers"].rhs_spec[2]) <= LONGEST_WINDOW
    )


def _sum_of_lags(op: Op, result: Any, signal: Array, kernel: Array) -> list[Array]:
    numbers, groups = op.params["dimension_numbers"], op.params["feature_group_count"]
    (stride,), ((padding, _),) = op.params["window_strides"], op.params["padding"]
    batch, features, length = (result.shape[axis] for axis in numbers.out_spec)
    signal, kernel = signal.transpose(numbers.lhs_spec), kernel.transpose(numbers.rhs_spec)
    # The axes are the batch, the group, the features going out, those coming in, and time.
    signal = signal.reshape(batch, groups, 1, -1, signal.shape[-1])
    kernel = kernel.reshape(1, groups, features // groups, -1, kernel.shape[-1])
    terms = [
        kernel[..., tap : tap + 1] * delayed(signal, 4, padding - tap, (length - 1) * stride + 1)
        for tap in range(kernel.shape[-1])
    ]
    total = sum(terms[1:], terms[0]).sum(3).reshape(batch, features, -1)
    total = lax.slice_in_dim(total, 0, None, stride, axis=2)
    return [jnp.moveaxis(total, (0, 1, 2), numbers.out_spec).astype(result.dtype)]
