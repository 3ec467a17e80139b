"""Run a NumPyro program under a JAX trace, leaving a hole in the graph wherever it is random.

A step runs once, in the same trace as the code around it, on holes for the carry and the time.
"""

import math
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend import core
from numpyro import handlers, validation_enabled
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import _PYRO_STACK, Messenger

from gbfilter.errors import DataError, ModelError, quoted
from gbfilter.program.arguments import as_array
from gbfilter.program.branches import NO_SITES, Message, through_cond
from gbfilter.program.families import classify, unwrap
from gbfilter.program.holes import array_type, hole, opened, row_at
from gbfilter.program.params import Params, ParamShapeError
from gbfilter.program.paths import Path, as_one_draw, as_path
from gbfilter.program.powers import completing_factor, sharpened
from gbfilter.program.scans import SCAN_TEMPLATE, next_carry, promote, scan_length, widen
from gbfilter.program.sites import Kind, Leaf, Loop, Place, Recording, Row, Site

# NumPyro applies these to a scan's sites only after the scan has run.
_LATE_HANDLERS = (handlers.scope, handlers.mask, handlers.scale, handlers.do)


def record(
    program: Callable[[], Any], params: Params, anchor: Array, static_paths: Collection[str]
) -> Recording:
    """Record `program()`. `anchor` is any tracer of the current trace.

    A site that is a whole path becomes a loop, unless it is among the `static_paths`.
    """
    recorder = _Recorder(params, anchor, static_paths)
    with validation_enabled(False), recorder:
        program()
    params.check_all_used(recorder.sites)
    return Recording(tuple(recorder.sites.values()), tuple(recorder.loops), recorder.incomplete)


class _Recorder(Messenger):
    """The outermost handler: it answers every message, and lets none through to a caller's."""

    def __init__(self, params: Params, anchor: Array, static_paths: Collection[str]) -> None:
        super().__init__()
        self.params, self.anchor, self.static_paths = params, anchor, static_paths
        self.trace_state = core.get_opaque_trace_state()
        self.sites: dict[str, Site] = {}
        self.place = Place.BEFORE
        self.loops: list[Loop] = []
        self.rows: list[Row] = []
        self.incomplete, self.masked = False, set[str]()
        self.apply_late_handlers: Callable[[Message], None] = lambda _: None

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True
        if self.place is Place.STEP and msg["type"] in ("sample", "deterministic"):
            self.apply_late_handlers(msg)
        match msg["type"]:
            case "sample":
                msg["value"] = self._sample(msg)
            case "deterministic":
                self._deterministic(msg["name"], msg["value"])
            case "param" if msg["name"] in self.params:
                msg["value"] = value = self.params.take(
                    msg["name"], msg["kwargs"].get("constraint")
                )
                initial = next(iter(msg["args"]), None)
                if isinstance(initial, float | np.ndarray | Array) and value.ndim > np.ndim(
                    initial
                ):
                    raise ParamShapeError(msg["name"], value.shape, np.shape(initial))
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
            case "control_flow" if msg["fn"] is scan_wrapper:
                msg["value"] = self._scan(msg)
            case "control_flow":
                msg["value"] = through_cond(*msg["args"]), NO_SITES

    def _add(self, site: Site) -> None:
        if site.name in self.sites:
            raise ModelError(
                f"Two sites are named {site.name!r}. Give each its own name; or, if they are steps "
                f"in time, write one and scan it:\n\n{SCAN_TEMPLATE}"
            )
        self.sites[site.name] = site

    def _check_reachable(self, what: str) -> None:
        if core.get_opaque_trace_state() != self.trace_state:
            raise ModelError(
                f"{what} is inside a JAX transformation (`jax.lax.scan`, `cond`, `jit` or `vmap`), "
                "where NumPyro cannot follow it. Use `scan` and `cond` from "
                "`numpyro.contrib.control_flow`, and batch with "
                f"`numpyro.plate`:\n\n{SCAN_TEMPLATE}"
            )

    def _deterministic(self, name: str, value: Any) -> None:
        self._check_reachable(f"Site {name!r}")
        try:
            self._add(Site(name, Kind.DETERMINISTIC, self.place, jnp.asarray(value)))
        except TypeError as error:
            raise ModelError(f"Site {name!r} must hold one array of numbers.") from error

    def _param(self, msg: Message) -> None:
        name, initial = msg["name"], next(iter(msg["args"]), None)
        self.params.offer(name)
        if callable(initial) and msg["value"] is None:
            raise ModelError(
                f"`numpyro.param` draws the initial value of {name!r} at random. Give it an array "
                "there, or a value in `params=`."
            )
        initial = initial if msg["value"] is None else None  # or else the program has fixed it
        if name in self.sites and self.sites[name].kind is Kind.PARAM:
            msg["value"] = self.sites[name].value
        elif isinstance(initial, float | np.ndarray | Array):
            initial = jnp.asarray(initial, float)
            support = msg["kwargs"].get("constraint", dist.constraints.real)
            flat = dist.ImproperUniform(support, (), initial.shape)
            family, bounds = classify(flat, initial.shape, observed=False)
            msg["value"] = hole(initial, initial, self.anchor)
            self._add(Site(name, Kind.PARAM, self.place, msg["value"], family, tuple(bounds)))

    def _sample(self, msg: Message) -> Any:
        name, distribution, power = msg["name"], msg["fn"], msg["scale"]
        self._check_reachable(f"Site {name!r}")
        shape = distribution.shape(msg["kwargs"]["sample_shape"])
        base, mask = unwrap(distribution)
        if self.place is not Place.STEP:
            if name in self.params:
                return self.params.take(name, base.support, shape)
            self.params.offer(name)
        if msg["value"] is not None and not msg["is_observed"]:  # the program's own `substitute`
            return msg["value"]
        if mask is not None and not name.endswith("_unobserved"):
            self.masked.add(name)
        drawn = base if power is None else sharpened(base, power)
        if msg["is_observed"]:
            value = self._observe(msg, drawn, shape, mask)
        else:
            value = self._latent(name, drawn, shape, mask)
        if power is not None:
            if self.sites[name].place is not self.place:
                raise ModelError(
                    f"The path {name!r} is under `handlers.scale`. Change its scale instead."
                )
            self._add(opened(completing_factor(self.sites[name], base, power), self.anchor))
        return value

    def _latent(self, name: str, base: Any, shape: tuple[int, ...], mask: Any = None) -> Array:
        # A masked step is one that does not count, so its draw may as well be made.
        if mask is not None and self.place is not Place.STEP and not name.endswith("_unobserved"):
            raise _masked_latent(name)
        if type(base) is dist.Delta:
            value = jnp.broadcast_to(base.v, shape)
            self._deterministic(name, value)
            return value
        static = self.place is Place.STEP or name in self.static_paths
        if not static and (path := as_path(base, shape)):
            return self._path(name, path, shape)
        family, params = classify(as_one_draw(base), shape, observed=False)
        self._add(
            opened(Site(name, Kind.LATENT, self.place, None, family, tuple(params)), self.anchor)
        )
        return self.sites[name].value

    def _observe(self, msg: Message, base: Any, shape: tuple[int, ...], mask: Any) -> Any:
        name = msg["name"]
        given = as_array(msg["value"], f"the data of {name!r}")
        shape = _observed_shape(name, shape, given.shape, base.event_shape)
        data = given.astype(float).reshape(shape)
        if mask is not None and type(base) is dist.Unit:
            base = dist.Unit(jnp.where(mask[..., 0], base.log_factor, 0.0))
            shape, data = base.shape(), jnp.zeros(base.shape())
        elif mask is not None:
            data, self.incomplete = jnp.where(mask, data, jnp.nan), True
        family, params = classify(base, shape, observed=True)
        batch_dims = len(shape) - msg["fn"].event_dim
        plates = tuple((frame.name, batch_dims + frame.dim) for frame in msg["cond_indep_stack"])
        site = Site(name, Kind.OBSERVED, self.place, None, family, tuple(params), data, plates)
        self._add(site := opened(site, self.anchor))
        if site.is_factor:
            return given
        if self.place is not Place.STEP:  # what lies under a mask must not pass for a reading
            hidden = mask is not None and jnp.issubdtype(given.dtype, jnp.floating)
            return data.reshape(given.shape) if hidden else given
        return site.value if shape == given.shape else site.value.reshape(given.shape)

    def _path(self, name: str, path: Path, shape: tuple[int, ...]) -> Array:
        start = path.start
        if isinstance(start, dist.Distribution):
            message = {"name": f"{name}_initial", "fn": start, "kwargs": {"sample_shape": ()}}
            start = self._sample(message | {"value": None, "is_observed": False, "scale": None})

        def step(state: Array, row: Any) -> tuple[Array, Array]:
            state = self._latent(name, path.move(state, row), state.shape)
            return state, state

        _, states = self._loop(lambda *_: step, start, path.rows, shape[path.axis], path.axis)
        return jnp.moveaxis(states, 0, path.axis)

    def _scan(self, msg: Message) -> Any:
        step, init, xs, length, reverse = msg["args"]
        self._check_reachable("The scan")
        if self.place is Place.STEP:
            raise ModelError(
                f"A `scan` is nested in another, after the sites {quoted(self.sites)}. Draw the "
                "inner steps' noise as one array, and loop over it with `jax.lax.scan`:\n\n"
                '    shocks = numpyro.sample("shocks", dist.Normal().expand([substeps]))\n'
                "    state, _ = jax.lax.scan(substep, state, shocks)"
            )
        if reverse:
            raise ModelError("The scan has `reverse=True`. Reverse the data and scan forwards.")
        late = [h for h in _PYRO_STACK[_PYRO_STACK.index(self) :] if isinstance(h, _LATE_HANDLERS)]
        if any(isinstance(handler, handlers.do) for handler in late):
            raise ModelError("The scan is under `handlers.do`. Move the handler inside the step.")

        def handled(time: Array, length: int) -> Any:
            self.apply_late_handlers = partial(self._apply, late, time)
            wrapped = step
            for kind, source in msg["kwargs"]["substitute_stack"]:
                lookup = partial(self._substitution, source, time, length)
                if kind == "condition":
                    wrapped = handlers.condition(wrapped, condition_fn=lookup)
                else:
                    wrapped = handlers.substitute(wrapped, substitute_fn=lookup)
            return wrapped

        last, outputs = self._loop(handled, init, xs, length)
        return (length, None, last), (NO_SITES, outputs)

    def _loop(
        self,
        step_at: Callable[[Array, int], Any],
        init: Any,
        xs: Any,
        length: int | None,
        path_axis: int | None = None,
    ) -> tuple[Any, Any]:
        """Record a loop, and return holes for its final carry and its stacked outputs."""
        self.place, self.rows, outside = Place.STEP, [], set(self.sites)
        length, time = scan_length(xs, length), hole(array_type((), discrete=True), self.anchor)
        carry, outputs = self._step(
            step_at(time, length), init, jax.tree.map(partial(self._row, time), xs)
        )
        currents, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, outputs))
        last = tuple(hole(leaf.before, self.anchor) for leaf in carry)
        stacked = [
            hole(jax.ShapeDtypeStruct((length, *x.shape), x.dtype), self.anchor) for x in currents
        ]
        sites = tuple(name for name in self.sites if name not in outside)
        self._check_masks([self.sites[name] for name in sites])
        rows = tuple(map(Row, stacked, currents))
        self.loops.append(Loop(carry, tuple(self.rows), time, length, last, rows, sites, path_axis))
        self.place, self.apply_late_handlers = Place.AFTER, lambda _: None
        return jax.tree.unflatten(jax.tree.structure(init), last), jax.tree.unflatten(tree, stacked)

    def _check_masks(self, step: list[Site]) -> None:
        """A step may be masked whole. Its draws alone would have a flat prior."""
        masked = [site for site in step if site.name in self.masked]
        seen = {site.name for site in step if site.kind is Kind.OBSERVED}
        if masked and seen and seen.isdisjoint(self.masked):
            raise _masked_latent(masked[0].name)

    def _step(self, step: Any, init: Any, row: Any) -> tuple[tuple[Leaf, ...], Any]:
        """Run the step, again if it turns out to promote a leaf that started as an integer."""
        paths, tree = jax.tree.flatten_with_path(init)
        initial = [widen(jnp.asarray(leaf)) for _, leaf in paths]
        outside = dict(self.sites)
        while True:
            before = [hole(leaf, self.anchor) for leaf in initial]
            with self:  # on top of the stack too: the handlers around a scan do not see its step
                returned = step(jax.tree.unflatten(tree, before), row)
            after = next_carry(returned, tree, paths)
            promoted = [promote(old, new) for old, new in zip(initial, after, strict=True)]
            if all(old.dtype == new.dtype for old, new in zip(initial, promoted, strict=True)):
                after = [promote(new, old) for old, new in zip(initial, after, strict=True)]
                return tuple(map(Leaf, initial, before, after)), returned[1]
            initial, self.sites = promoted, dict(outside)

    def _row(self, time: Array, series: Any) -> Array:
        self.rows.append(row_at(as_array(series, "the scan's data"), time))
        return self.rows[-1].current

    def _apply(self, late: list[Any], time: Array, msg: Message) -> None:
        """Do for one step what the handlers around a scan would do to its stacked sites."""
        for handler in reversed(late):
            if msg["type"] == "sample" and not isinstance(handler, handlers.scope):
                setting = "mask" if isinstance(handler, handlers.mask) else "scale"
                value = getattr(handler, setting)
                own = jnp.ndim(msg["value"]) - msg["fn"].event_dim if msg["is_observed"] else 0
                if jnp.ndim(value) > max(len(msg["fn"].batch_shape), own):
                    handler = type(handler)(**{setting: self._row(time, value)})
            handler.process_message(msg)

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


def _masked_latent(name: str) -> ModelError:
    return ModelError(
        f"Latent site {name!r} is masked, which leaves it with no distribution. For a vague prior, "
        "give it a large scale. To skip a step, mask its observation."
    )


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
