"""Run a NumPyro program under a JAX trace, leaving a hole in the graph wherever it is random.

The step runs once, in the same trace as the code around it, on holes for the carry and the time.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.extend import core
from numpyro import handlers, validation_enabled
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import _PYRO_STACK, Messenger

from gbfilter.errors import DataError, ModelError, quoted
from gbfilter.program.arguments import as_array
from gbfilter.program.families import classify, unwrap
from gbfilter.program.params import Params
from gbfilter.program.sites import Kind, Leaf, Place, Recording, Row, Site

Message = dict[str, Any]

_hole_p = core.Primitive("hole")
_hole_p.def_abstract_eval(lambda *_, shape, dtype: jax.core.ShapedArray(shape, dtype))

# NumPyro applies these to a scan's sites only after the scan has run.
_LATE_HANDLERS = (handlers.scope, handlers.mask, handlers.scale, handlers.do)

SCAN_TEMPLATE = """\
    def step(state, y_t):
        state = numpyro.sample("state", dist.Normal(state, 1.0))
        numpyro.sample("y", dist.Normal(state, 1.0), obs=y_t)
        return state, None

    numpyro.contrib.control_flow.scan(step, 0.0, y)"""


def record(program: Callable[[], Any], params: Params, anchor: Array, horizon: int) -> Recording:
    """Record `program()`, with `horizon` more steps. `anchor` is any tracer of this trace."""
    recorder = _Recorder(params, anchor, horizon)
    with validation_enabled(False), recorder:
        program()
    if recorder.loop is None:
        raise ModelError(
            f"The model has no `scan`, so its sites ({quoted(recorder.sites)}) have no order in "
            f"time. Write one step, and scan it over the data:\n\n{SCAN_TEMPLATE}"
        )
    params.check_all_used(recorder.sites)
    return recorder.loop(sites=tuple(recorder.sites.values()), incomplete=recorder.incomplete)


class _Recorder(Messenger):
    """The outermost handler: it answers every message, and lets none through to a caller's."""

    def __init__(self, params: Params, anchor: Array, horizon: int) -> None:
        super().__init__()
        self.params, self.anchor, self.horizon = params, anchor, horizon
        self.trace_state = core.get_opaque_trace_state()
        self.sites: dict[str, Site] = {}
        self.place = Place.BEFORE
        self.loop: Callable[..., Recording] | None = None
        self.rows: list[Row] = []
        self.stacked: list[Row] = []
        self.incomplete = horizon > 0
        self.has_data: Array | None = None

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True
        match msg["type"]:
            case "sample":
                msg["value"] = self._sample(msg)
            case "deterministic":
                self._deterministic(msg["name"], msg["value"])
            case "param" if msg["name"] in self.params:
                msg["value"] = self.params.take(msg["name"], msg["kwargs"].get("constraint"))
            case "param":
                self._param(msg)
            case "plate" if msg["value"] is None:
                raise ModelError(
                    f"Plate {msg['name']!r} subsamples, and a filter uses all of its data. "
                    "Remove `subsample_size`."
                )
            case "prng_key" if msg["kwargs"]["rng_key"] is None:
                raise ModelError(
                    "The model calls `numpyro.prng_key`. Draw every random number with "
                    "`numpyro.sample`, and give any randomly initialised parameter in `params=`."
                )
            case "control_flow":
                msg["value"] = self._scan(msg) if msg["fn"] is scan_wrapper else _plain_cond(msg)

    def _hole(self, like: Any, *inputs: Any) -> Array:
        shape, dtype = tuple(like.shape), like.dtype
        return _hole_p.bind(*inputs or [self.anchor], shape=shape, dtype=dtype)

    def _add(self, site: Site) -> None:
        if site.name in self.sites:
            raise ModelError(f"Two sites are named {site.name!r}. Give each its own name.")
        self.sites[site.name] = site

    def _check_reachable(self, what: str) -> None:
        if core.get_opaque_trace_state() != self.trace_state:
            raise ModelError(
                f"{what} is inside a JAX transformation (`jax.lax.scan`, `cond`, `jit` or `vmap`), "
                "where NumPyro cannot follow it. Loop over time with "
                "`numpyro.contrib.control_flow.scan`, and batch with `numpyro.plate`."
            )

    def _deterministic(self, name: str, value: Any) -> None:
        self._check_reachable(f"Site {name!r}")
        place = self.place
        for row in self.stacked:
            if value is row.series:
                value, place = row.current, Place.STEP
        try:
            self._add(Site(name, Kind.DETERMINISTIC, place, jnp.asarray(value)))
        except TypeError as error:
            raise ModelError(f"Site {name!r} must hold one array of numbers.") from error

    def _param(self, msg: Message) -> None:
        name, (initial,) = msg["name"], msg["args"]
        self.params.offer(name)
        initial = initial if msg["value"] is None else None  # or else the program has fixed it
        if name in self.sites and self.sites[name].kind is Kind.PARAM:
            msg["value"] = self.sites[name].value
        elif isinstance(initial, float | np.ndarray | Array):
            initial = jnp.asarray(initial, float)
            support = msg["kwargs"].get("constraint", dist.constraints.real)
            flat = dist.ImproperUniform(support, (), initial.shape)
            family, bounds = classify(flat, initial.shape, observed=False)
            msg["value"] = self._hole(initial, initial, self.anchor)
            self._add(Site(name, Kind.PARAM, self.place, msg["value"], family, tuple(bounds)))

    def _sample(self, msg: Message) -> Any:
        name, distribution = msg["name"], msg["fn"]
        self._check_reachable(f"Site {name!r}")
        shape = distribution.shape(msg["kwargs"]["sample_shape"])
        base, mask = unwrap(distribution)
        if self.place is not Place.STEP:
            if name in self.params:
                return self.params.take(name, base.support, shape)
            self.params.offer(name)
        if msg["scale"] is not None:
            raise ModelError(
                f"Site {name!r} is under `handlers.scale`, which is not supported. To temper the "
                "observations, use `divergence=gb.KL(learning_rate=...)`."
            )
        if msg["is_observed"]:
            return self._observe(name, base, shape, msg["value"], mask)
        if msg["value"] is not None:  # fixed by the program's own `substitute`
            return msg["value"]
        if mask is not None:
            raise ModelError(
                f"Latent site {name!r} is masked, which leaves it with no distribution. To leave "
                "observations out, set them to NaN in place of `obs_mask`."
            )
        if type(base) is dist.Delta:
            value = jnp.broadcast_to(base.v, shape)
            self._deterministic(name, value)
            return value
        return self._latent(name, base, shape)

    def _latent(self, name: str, base: Any, shape: tuple[int, ...]) -> Array:
        family, params = classify(base, shape, observed=False)
        value = self._hole(_type(shape, family.discrete), *params, self.anchor)
        self._add(Site(name, Kind.LATENT, self.place, value, family, tuple(params)))
        return value

    def _observe(self, name: str, base: Any, shape: tuple[int, ...], given: Any, mask: Any) -> Any:
        given = as_array(given, f"the data of {name!r}")
        data = given.astype(float)
        shape = _observed_shape(name, shape, data.shape, base.event_shape)
        family, params = classify(base, shape, observed=True)
        data = data.reshape(shape)
        if mask is not None:
            data, self.incomplete = jnp.where(mask, data, jnp.nan), True
        if self.has_data is not None and self.place is Place.STEP:
            data = jnp.where(self.has_data, data, jnp.nan)
        data = self._hole(_type(shape), data, self.anchor)
        value = self._hole(_type(shape, family.discrete), *params, data)
        self._add(Site(name, Kind.OBSERVED, self.place, value, family, tuple(params), data))
        if self.place is not Place.STEP:
            return given
        return value if shape == given.shape else value.reshape(given.shape)

    def _scan(self, msg: Message) -> Any:
        step, init, xs, length, reverse = msg["args"]
        self._check_scan(reverse)
        self.place = Place.STEP
        length = _scan_length(xs, length)
        time = self._hole(_type((), discrete=True))
        self.has_data = time < length if self.horizon else None
        row = jax.tree.map(partial(self._row, time), xs)
        for kind, source in msg["kwargs"]["substitute_stack"]:
            lookup = partial(self._substitution, source, time, length)
            if kind == "condition":
                step = handlers.condition(step, condition_fn=lookup)
            else:
                step = handlers.substitute(step, substitute_fn=lookup)
        carry, outputs = self._step(step, init, row)

        def stack(current: Any) -> Array:
            current = jnp.asarray(current)
            series = self._hole(jax.ShapeDtypeStruct((length, *current.shape), current.dtype))
            self.stacked.append(Row(series, current))
            return series

        last = [self._hole(leaf.before) for leaf in carry]
        outputs = jax.tree.map(stack, outputs)
        results = (*last, *jax.tree.leaves(outputs))
        self.loop = partial(
            Recording,
            carry=carry,
            rows=tuple(self.rows),
            time=time,
            results=results,
            length=length + self.horizon,
        )
        self.place = Place.AFTER
        last_carry = jax.tree.unflatten(jax.tree.structure(init), last)
        return (length, None, last_carry), (SimpleNamespace(trace={}), outputs)

    def _check_scan(self, reverse: bool) -> None:
        self._check_reachable("The scan")
        if self.place is not Place.BEFORE:
            raise ModelError(
                f"The model has a second `scan`, after the sites {quoted(self.sites)}. Put all "
                "sample sites in one step, and write loops that sample nothing with `jax.lax.scan`."
            )
        if reverse:
            raise ModelError("The scan has `reverse=True`. Reverse the data and scan forwards.")
        for handler in _PYRO_STACK[_PYRO_STACK.index(self) :]:
            if isinstance(handler, _LATE_HANDLERS):
                raise ModelError(
                    f"The scan is under `handlers.{type(handler).__name__}`, which is not "
                    "supported there. Move the handler inside the step."
                )

    def _step(self, step: Any, init: Any, row: Any) -> tuple[tuple[Leaf, ...], Any]:
        """Run the step, again if it turns out to promote a leaf that started as an integer."""
        paths, tree = jax.tree.flatten_with_path(init)
        initial = [_widen(jnp.asarray(leaf)) for _, leaf in paths]
        outside = dict(self.sites)
        while True:
            before = [self._hole(leaf) for leaf in initial]
            with self:  # on top of the stack too: the handlers around a scan do not see its step
                returned = step(jax.tree.unflatten(tree, before), row)
            after = _next_carry(returned, tree, paths)
            promoted = [_promote(old, new) for old, new in zip(initial, after, strict=True)]
            if all(old.dtype == new.dtype for old, new in zip(initial, promoted, strict=True)):
                after = [_promote(new, old) for old, new in zip(initial, after, strict=True)]
                return tuple(map(Leaf, initial, before, after)), returned[1]
            initial, self.sites = promoted, dict(outside)

    def _row(self, time: Array, series: Any) -> Array:
        series = as_array(series, "the scan's data")
        if self.horizon:  # never to be used: see `Structure.has_inputs`
            series = jnp.concatenate([series, jnp.repeat(series[-1:], self.horizon, axis=0)])
        current = lax.dynamic_index_in_dim(series, time, 0, False, allow_negative_indices=False)
        self.rows.append(Row(series, current))
        return current

    def _substitution(self, source: Any, time: Array, length: int, msg: Message) -> Any:
        """This step's share of what an outer `condition` or `substitute` holds for a site."""
        if msg["type"] not in ("sample", "param"):
            return None
        value = source(msg) if callable(source) else source.get(msg["name"])
        if value is None or msg["type"] == "param":
            return value
        value = as_array(value, f"the data of {msg['name']!r}")
        if value.ndim <= len(msg["fn"].shape(msg["kwargs"]["sample_shape"])):
            return value
        if len(value) > length:
            raise DataError(
                f"Site {msg['name']!r} is given {len(value)} rows, and the scan has only {length} "
                "steps. Lengthen the scan or shorten the data."
            )
        if len(value) < length:
            self.incomplete = True
            future = jnp.full((length - len(value), *value.shape[1:]), jnp.nan)
            value = jnp.concatenate([value, future])
        return self._row(time, value)


def _type(shape: tuple[int, ...], discrete: bool = False) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(int if discrete else float))


def _widen(leaf: Array) -> Array:
    """Floats in the working precision, whatever the program's own arrays were made in."""
    return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


def _promote(leaf: Array, other: Array) -> Array:
    if leaf.dtype == other.dtype:
        return leaf
    return _widen(leaf.astype(jnp.promote_types(leaf.dtype, other.dtype)))


def _next_carry(returned: Any, tree: Any, paths: Sequence[tuple[Any, Any]]) -> list[Array]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise ModelError("The step must return a pair: `return carry, None`.")
    leaves, new_tree = jax.tree.flatten(returned[0])
    if new_tree != tree:
        raise ModelError(f"The step takes a carry like {tree} and must not return {new_tree}.")
    for (path, old), new in zip(paths, leaves, strict=True):
        if jnp.shape(old) != jnp.shape(new):
            raise ModelError(
                f"`carry{jax.tree_util.keystr(path)}` starts with shape {jnp.shape(old)}, and the "
                f"step returns it with shape {jnp.shape(new)}. Make the two the same."
            )
    return [jnp.asarray(leaf) for leaf in leaves]


def _scan_length(xs: Any, length: int | None) -> int:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(xs)]
    if () in shapes:
        raise DataError(
            "The scan is given a single number or string, or a tuple of them. Pass a list or an "
            "array of numbers, with time as its first axis."
        )
    lengths = {shape[0] for shape in shapes} | ({int(length)} if length is not None else set())
    if not lengths:
        raise DataError("The scan has neither data nor a `length`. Pass the model its data.")
    if len(lengths) > 1:
        raise DataError(
            f"The scan's arrays and `length` disagree on the number of steps: {sorted(lengths)}. "
            "Give every series one row a step, with NaN for missing observations."
        )
    if 0 in lengths:
        raise DataError("The data is empty: the scan has no steps. Pass at least one row.")
    return lengths.pop()


def _observed_shape(
    name: str, expected: tuple[int, ...], given: tuple[int, ...], event: tuple[int, ...]
) -> tuple[int, ...]:
    """Several readings may share a distribution, but one reading may not count several times."""
    try:
        shape = jnp.broadcast_shapes(expected, given)
    except ValueError:
        shape = None
    if (
        shape is None
        or math.prod(shape) != math.prod(given)
        or shape[::-1][: len(event)] != event[::-1]
    ):
        raise DataError(
            f"Site {name!r} expects observations of shape {expected} and is given {given}. "
            "Put time on the data's first axis, and one entry for each of the site's after it."
        )
    return shape


def _plain_cond(msg: Mapping[str, Any]) -> Any:
    value, inner = msg["fn"](*msg["args"], **{**msg["kwargs"], "rng_key": jax.random.key(0)})
    if inner.trace:
        raise ModelError(
            f"The sites {quoted(inner.trace)} are inside `cond`, which is not supported. Choose "
            "the distribution's parameters with `jnp.where`, and sample once."
        )
    return value, inner
