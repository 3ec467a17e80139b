"""Stop updating a Kalman filter's covariance once it has converged to rounding.

The steps go in blocks. If the last block left the root as it was, and the filter has forgotten its
start, a block with no gaps takes the root as a constant. The step is the ordinary one, and `scan`
moves the root's share out of the loop.

The flat directions of a diffuse start go with the root. Once the data has determined them all, the
blocks take the ordinary step, whether or not the root can converge.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gbfilter.engine.loop.carry import Progress
from gbfilter.graph.flat import trace
from gbfilter.numerics.roots import variances
from gbfilter.program.model import StateSpaceModel
from gbfilter.runtime.fast_loops import Pause, buffers, hoisted, scan, written
from gbfilter.solvers.gaussian.diffuse import Determined, DiffuseState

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


def is_diffuse(progress: Progress) -> bool:
    """Whether the run has a diffuse start."""
    return isinstance(progress.carry.belief, DiffuseState)


def can_settle(body: Body, first: Progress, model: StateSpaceModel) -> bool:
    """Whether the root moves the same way at every step that has no gap."""

    def next_root(progress: Progress, rows: Any) -> dict[str, Array]:
        return _roots(body(_with(progress, **_roots(first)), rows, complete=True)[0])

    varying = (first, [x[0] for x in model.series()])
    graph, _, result = trace(next_root, *varying)
    moving = graph.descendants(graph.inputs[: len(jax.tree.leaves(varying))])
    return moving.isdisjoint(result.values())


def in_blocks(
    body: Body, first: Progress, model: StateSpaceModel, pause: Pause | None, settles: bool
) -> tuple[Progress, Any]:
    """`scan(body, ...)` over the steps. The root is held fixed only if it `settles`."""
    series, size = model.series(), math.isqrt(model.length)
    count = -(-model.length // size)
    # The first block is the short one. Its surplus records are overwritten by the second's.
    surplus = count * size - model.length

    if settles:
        without_gaps = hoisted(partial(body, complete=True), first, [x[0] for x in series])

    def general(stop: Array, progress: Progress, rows: Any) -> tuple[Progress, Any]:
        def step(progress: Progress, rows: Any) -> tuple[Progress, Any]:
            moved, record = body(progress, rows)
            return jax.tree.map(partial(jnp.where, progress.time < stop), moved, progress), record

        return scan(step, progress, rows, size)

    def determined(stop: Array, start: Progress, rows: Any) -> tuple[Progress, Any]:
        belief = Determined(start.carry.belief.proper, start.carry.belief.basis)
        end, records = general(stop, _holding(start, belief), rows)
        return _holding(end, end.carry.belief.restored()), records

    def diffuse(stop: Array, start: Progress, rows: Any) -> tuple[Progress, Any]:
        return lax.cond(jnp.any(start.carry.belief.basis), general, determined, stop, start, rows)

    def steady(stop: Array, start: Progress, rows: Any) -> tuple[Progress, Any]:
        def step(progress: Progress, rows: Any) -> tuple[Progress, Any]:
            moved, record = without_gaps(_with(progress, **_roots(start)), rows)
            return _with(moved, **dict.fromkeys(_roots(start))), record

        end, records = scan(step, _with(start, **dict.fromkeys(_roots(start))), rows, size)
        return _with(end, **_roots(start)), records

    # A gradient keeps only each block's first belief, and nothing for the branch not taken.
    moving = diffuse if is_diffuse(first) else general
    branches = [jax.checkpoint(branch, prevent_cse=False) for branch in (steady, moving)]

    def block(state: _Blocks, index: Array) -> tuple[_Blocks, None]:
        start, stop = jnp.maximum(index * size - surplus, 0), (index + 1) * size - surplus
        rows = [lax.dynamic_slice_in_dim(x, start, size) for x in series]
        if not settles:
            progress, records = branches[1](stop, state.progress, rows)
            records = written(state.records, records, start)
            return state._replace(progress=progress, records=records), None
        whole = (index > 0) & _has_no_gap(model, state.progress, rows, size)
        progress, records = lax.cond(state.settled & whole, *branches, stop, state.progress, rows)
        changes = map(_change, _roots(state.progress).values(), _roots(progress).values())
        change = reduce(jnp.maximum, changes)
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


def _roots(progress: Progress) -> dict[str, Array]:
    """All of the belief but its mean."""
    return {name: x for name, x in progress.carry.belief._asdict().items() if name != "mean"}


def _with(progress: Progress, **parts: Array | None) -> Progress:
    return _holding(progress, progress.carry.belief._replace(**parts))


def _holding(progress: Progress, belief: Any) -> Progress:
    return progress._replace(carry=progress.carry._replace(belief=belief))
