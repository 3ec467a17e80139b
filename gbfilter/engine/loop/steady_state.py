"""Stop updating a Kalman filter's covariance once it has converged to rounding.

The steps go in blocks. If the last block left the root as it was, and the filter has forgotten its
start, a block with no gaps takes the root as a constant. The step is the ordinary one, and `scan`
moves the root's share out of the loop.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.engine.loop.carry import Progress
from gbfilter.graph.flat import trace
from gbfilter.numerics.roots import variances
from gbfilter.program.model import StateSpaceModel
from gbfilter.runtime.fast_loops import Pause, buffers, scan, written

# A shorter series would not repay compiling a second loop.
SHORTEST = 2000
_ROUNDING = 16  # in units of the last place

Body = Callable[..., tuple[Progress, Any]]
"""One step, from `(progress, rows, complete=False)`. If `complete`, it does not look for gaps."""


class _Blocks(NamedTuple):
    progress: Progress
    records: Any
    quiet: Array
    """The steps in the blocks since the last gap."""
    settled: Array


def can_settle(body: Body, first: Progress, model: StateSpaceModel) -> bool:
    """Whether the root moves the same way at every step that has no gap."""

    def next_root(progress: Progress, rows: Any) -> Array:
        return _root(body(_with(progress, root=_root(first)), rows, complete=True)[0])

    varying = (first, [x[0] for x in model.series()])
    graph, _, result = trace(next_root, *varying)
    return result not in graph.descendants(graph.inputs[: len(jax.tree.leaves(varying))])


def in_blocks(
    body: Body, first: Progress, model: StateSpaceModel, pause: Pause | None
) -> tuple[Progress, Any]:
    """`scan(body, ...)` over the model's steps."""
    series, size = model.series(), math.isqrt(model.length)
    count = -(-model.length // size)
    # The first block is the short one. Its surplus records are overwritten by the second's.
    surplus = count * size - model.length

    def general(stop: Array, progress: Progress, rows: Any) -> tuple[Progress, Any]:
        def step(progress: Progress, rows: Any) -> tuple[Progress, Any]:
            moved, record = body(progress, rows)
            return jax.tree.map(partial(jnp.where, progress.time < stop), moved, progress), record

        return scan(step, progress, rows, size)

    def steady(stop: Array, start: Progress, rows: Any) -> tuple[Progress, Any]:
        def step(progress: Progress, rows: Any) -> tuple[Progress, Any]:
            moved, record = body(_with(progress, root=_root(start)), rows, complete=True)
            return _with(moved, root=None), record

        end, records = scan(step, _with(start, root=None), rows, size)
        return _with(end, root=_root(start)), records

    # A gradient keeps only each block's first belief, and nothing for the branch not taken.
    branches = [jax.checkpoint(branch, prevent_cse=False) for branch in (steady, general)]

    def block(state: _Blocks, index: Array) -> tuple[_Blocks, None]:
        start, stop = jnp.maximum(index * size - surplus, 0), (index + 1) * size - surplus
        rows = [lax.dynamic_slice_in_dim(x, start, size) for x in series]
        whole = (index > 0) & _has_no_gap(model, state.progress, rows, size)
        progress, records = lax.cond(state.settled & whole, *branches, stop, state.progress, rows)
        change = _change(_root(state.progress), _root(progress))
        still = whole & (change <= _ROUNDING * jnp.finfo(change.dtype).eps)
        quiet = jnp.where(whole, state.quiet + size, 0)
        probe = lax.stop_gradient((progress, [x[0] for x in rows], quiet))
        settled = lax.cond(
            still & ~state.settled, partial(_forgets, body), lambda *_: still, *probe
        )
        return _Blocks(progress, written(state.records, records, start), quiet, settled), None

    records = buffers(jax.eval_shape(body, first, [x[0] for x in series])[1], model.length)
    state = _Blocks(first, records, jnp.zeros((), int), jnp.asarray(False))
    state, _ = scan(block, state, jnp.arange(count), count, pause=pause)
    return state.progress, state.records


def _forgets(body: Body, progress: Progress, rows: Any, steps: Array) -> Array:
    """Whether this many steps at the present gain wipe out a change in the mean.

    If not, a root that looks still may be in a cycle, or have a derivative that is yet to converge.
    Both decay with the square of that change.
    """

    def next_mean(mean: Array) -> Array:
        return body(_with(progress, mean=mean), rows, complete=True)[0].carry.belief.mean

    closed_loop = lax.stop_gradient(jax.jacfwd(next_mean)(progress.carry.belief.mean))
    power = lax.fori_loop(0, jnp.log2(steps).astype(int), lambda _, x: x @ x, closed_loop)
    return jnp.max(jnp.abs(power), initial=0) <= jnp.finfo(power.dtype).eps ** 0.5


def _has_no_gap(model: StateSpaceModel, progress: Progress, rows: Any, size: int) -> Array:
    def look(carry: Any, rows: Any) -> tuple[Any, None]:
        time, known, whole = carry
        stage = model.stage(time, known, rows)
        return (time + 1, model.advance(stage), whole & jnp.all(stage.observed)), None

    return scan(look, (progress.time, progress.carry.known, jnp.asarray(True)), rows, size)[0][2]


def _change(before: Array, after: Array) -> Array:
    """The largest change in a row, relative to that row."""
    size, step = (lax.stop_gradient(variances(x)) for x in (after, after - before))
    return jnp.sqrt(jnp.max(jnp.where(step == 0, 0.0, step / size), initial=0))


def _root(progress: Progress) -> Array:
    return progress.carry.belief.root


def _with(progress: Progress, **parts: Array | None) -> Progress:
    carry = progress.carry
    return progress._replace(carry=carry._replace(belief=carry.belief._replace(**parts)))
