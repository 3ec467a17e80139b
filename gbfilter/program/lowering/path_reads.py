"""Find how each observation of an observed site reads the path: by an index, or through a band."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from gbfilter.errors import ModelError
from gbfilter.graph.flat import Op, Values, Var
from gbfilter.graph.primitives import is_known
from gbfilter.graph.rowwise import Rowwise, rowwise
from gbfilter.program.lowering.paths import Paths
from gbfilter.program.lowering.site_rows import longest_first, site_row
from gbfilter.program.sites import Site

# Each entry of the result is an entry of the first input.
_SELECTIONS = {
    *("gather", "slice", "dynamic_slice", "reshape", "tile", "rev"),
    *("broadcast_in_dim", "squeeze", "transpose", "copy"),
}


class Rows(NamedTuple):
    """A value, with its axis over the observations."""

    var: Var
    axis: int


class Read(NamedTuple):
    """A value made of a `path`, by a chain of `selections` or by a product with a `basis`."""

    path: Var
    time_axis: int
    selections: tuple[Op, ...] = ()
    basis: Rows | None = None


@dataclass
class SiteReads:
    """How an observed site is computed, observation by observation along `axis`."""

    site: Site
    axis: int
    reads: dict[Rows, Read] = field(default_factory=dict)
    rules: dict[Rows, Rowwise] = field(default_factory=dict)
    """The random values between the reads and the site."""

    @property
    def count(self) -> int:
        """The number of observations."""
        return self.site.distribution.shape[self.axis]

    @property
    def is_indexed(self) -> bool:
        """Whether the observations are anything but the path's own rows, forwards or backwards."""
        return any(
            read.basis or {op.name for op in read.selections} - {"rev"}
            for read in self.reads.values()
        )


def site_reads(paths: Paths, site: Site) -> SiteReads | None:
    """The reads along the site's longest axis whose rows each use the path in a known way."""
    shape = site.distribution.shape
    for axis in longest_first(site):
        found, inputs = SiteReads(site, axis), site_row(paths.program.graph, site, axis).inputs
        if shape[axis] and all(_follow(paths, found, *x) for x in inputs) and found.reads:
            return found
    return None


def _follow(paths: Paths, found: SiteReads, var: Var, axis: int | None) -> bool:
    """Add what a value's rows need, and say whether they can be told apart."""
    graph = paths.program.graph
    if axis is None or var not in paths.program.random:
        return var not in paths.reached
    if (rows := Rows(var, axis)) in found.reads or rows in found.rules:
        return True
    if var in paths.reached and (time_axis := paths.time_axis(var)) is not None:
        found.reads[rows] = Read(var, time_axis)
        return time_axis == axis
    op = graph.producers[var]
    if rule := rowwise(graph, op, axis):
        inputs = list(zip(op.inputs, rule.axes, strict=True))
        if not any(own is None and x in paths.reached for x, own in inputs):
            found.rules[rows] = rule
            return all(_follow(paths, found, *x) for x in inputs)
    if var not in paths.reached:
        return True
    if read := _product(paths, op, axis) or _selection(paths, var):
        found.reads[rows] = read
    return read is not None


def _selection(paths: Paths, var: Var) -> Read | None:
    chain: list[Op] = []
    while (time_axis := paths.time_axis(var)) is None:
        op = paths.program.graph.producers[var]
        if op.name not in _SELECTIONS or not is_known(op) or paths.reached & {*op.inputs[1:]}:
            return None
        chain.insert(0, op)
        var = op.inputs[0]
    return Read(var, time_axis, tuple(chain))


def _product(paths: Paths, op: Op, axis: int) -> Read | None:
    if op.name != "dot_general" or not (rule := rowwise(paths.program.graph, op, axis)):
        return None
    side = int(rule.axes[0] is None)
    basis, path = op.inputs[side], op.inputs[1 - side]
    summed, batch = op.params["dimension_numbers"]
    if batch[0] or basis in paths.reached or paths.program.graph.types[basis].ndim != 2:
        return None
    if tuple(summed[1 - side]) != (paths.time_axis(path),):
        return None
    return Read(path, summed[1 - side][0], basis=Rows(basis, 1 - summed[side][0]))


def entries_read(paths: Paths, site: Site, read: Read, inputs: Values) -> np.ndarray:
    """For each entry that a selection gives, its position in the flattened path."""
    shape = paths.program.graph.types[read.path].shape
    entries: Any = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
    for op in read.selections:
        indices = [known_value(paths, site, var, inputs) for var in op.inputs[1:]]
        apply = op.rebound(fill_value=-1) if op.name == "gather" else op.apply
        with jax.ensure_compile_time_eval():
            (entries,) = apply(entries, *indices)
    if np.any((entries := np.asarray(entries)) < 0):
        raise ModelError(
            f"Site {site.name!r} reads its path at an index that is out of range. Number the steps "
            "from 0, and make the path long enough for the largest index."
        )
    return entries


def known_value(paths: Paths, site: Site, var: Var, inputs: Values) -> np.ndarray:
    """The value of an index or a basis, which decides the step of each observation."""
    graph = paths.program.graph
    behind = graph.ancestors([var])
    for other in paths.program.recording.sites:
        if other.family is not None and other.value in behind:
            raise ModelError(
                f"Site {site.name!r} reads its path through an index or a matrix that depends on "
                f"{other.name!r}, so the steps that a reading uses are not known beforehand. Give "
                f"{other.name!r} a value in `params=`, or apply it after the path is read, as in "
                "`scale * (basis @ level)`."
            )
    if any(isinstance(inputs[x], jax.core.Tracer) for x in behind.intersection(inputs)):
        raise traced_index_error(site.name)
    with jax.ensure_compile_time_eval():
        return np.asarray(graph.evaluate(inputs, [var])[0])


def traced_index_error(name: str) -> ModelError:
    """The refusal of an index whose values cannot be seen."""
    return ModelError(
        f"Site {name!r} reads its path through an index or a matrix whose values are needed to put "
        "the readings in order, and here it is traced by JAX or differs between series. Make it a "
        "constant of the model, as in `functools.partial(model, day=day)` with a NumPy array, and "
        "run each series that has an index of its own separately."
    )
