"""Run a NumPyro program under a JAX trace, and record its sites and its scans.

Each random value is a placeholder in the graph. A step runs once, in the same trace as the code
around it, on placeholders for the carry and the time.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend import core
from numpyro import handlers, validation_enabled
from numpyro.contrib.control_flow.cond import cond_wrapper
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.primitives import _PYRO_STACK, Messenger

from gbfilter.data.arguments import as_array
from gbfilter.errors import DataError, ModelError, quoted
from gbfilter.program.densities.custom import stock_class
from gbfilter.program.densities.families import classify, unwrap
from gbfilter.program.recording.cond import NO_SITES, RECORDED, through_cond
from gbfilter.program.recording.handlers import (
    ALREADY_RECORDED,
    Message,
    OuterHandlers,
    with_substitutions,
)
from gbfilter.program.recording.masked_draws import masked_latent_error
from gbfilter.program.recording.params import Params, ParamShapeError
from gbfilter.program.recording.paths import Path, as_one_draw, as_path
from gbfilter.program.recording.placeholders import (
    array_type,
    placeholder,
    row_at,
    unavailable,
    with_placeholders,
)
from gbfilter.program.recording.scaled_sites import (
    aligned_power,
    missing_log_density,
    scale_factor_name,
    sharpened,
)
from gbfilter.program.recording.scans import SCAN_TEMPLATE, next_carry, promote, scan_length, widen
from gbfilter.program.sites import Kind, Leaf, Loop, Place, Recording, Row, Site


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
    sites = tuple(recorder.sites.values())
    masked_draws = tuple(
        s.name for s in sites if s.kind is Kind.LATENT and s.name in recorder.masked
    )
    return Recording(sites, tuple(recorder.loops), recorder.incomplete, masked_draws=masked_draws)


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
        self.outer_handlers: OuterHandlers | None = None

    def process_message(self, msg: Message) -> None:
        msg["stop"], given = True, msg.get("value")
        if ALREADY_RECORDED not in msg:
            self._answer(msg)
            msg[RECORDED] = given, msg.get("value")

    def _answer(self, msg: Message) -> None:
        is_site = msg["type"] in ("sample", "deterministic")
        if is_site and self.outer_handlers and not self.outer_handlers.apply(msg):
            return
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
                msg["value"] = self._unavailable_key()
            case "control_flow" if msg["value"] is not None:  # a handler has answered it
                pass
            case "control_flow" if msg["fn"] is scan_wrapper:
                msg["value"] = self._scan(msg)
            case "control_flow" if msg["fn"] is cond_wrapper:
                msg["value"] = through_cond(msg), NO_SITES
            case "control_flow":
                raise ModelError(
                    f"The model uses the control flow {msg['fn']!r}, which cannot be read. Use "
                    "`scan` and `cond` from `numpyro.contrib.control_flow`."
                )

    def _unavailable_key(self) -> Array:
        """Handlers ask for keys that they may never use, so only a use is refused."""
        reason = (
            "The model draws random numbers with `numpyro.prng_key`. Draw them with "
            "`numpyro.sample`, and give any randomly initialised parameter in `params=`."
        )
        if any(isinstance(handler, handlers.block) for handler in self._handlers_inside()):
            reason = (
                "`handlers.block` hides a latent site or a whole scan, which leaves random values "
                "with no density. Name the sites to hide with `hide=[...]`, and hide no latent one."
            )
        return unavailable(jax.eval_shape(jax.random.key, 0), reason, self.anchor)

    def _handlers_inside(self) -> list[Messenger]:
        """The program's own handlers that are active, from the outermost to the innermost."""
        return [h for h in _PYRO_STACK[_PYRO_STACK.index(self) :] if h is not self]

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
            msg["value"] = placeholder(initial, initial, self.anchor)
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
        given = msg["value"]
        if mask is not None:
            self._note_mask(name, mask, latent=given is None)
        if given is None and stock_class(base) is dist.Delta:
            return self._delta(msg, jnp.broadcast_to(base.v, shape), base.log_density)
        if 0 in base.event_shape:  # a factor, or anything else with no entries
            value = jnp.zeros(shape) if given is None else given
            self._factor(name, msg, _scaled(distribution.log_prob(value), power))
            return value
        if power is not None:
            whole = jnp.broadcast_shapes(shape, np.shape(given))
            batch = whole[: len(whole) - distribution.event_dim]
            power = aligned_power(name, power, batch, distribution.event_dim - base.event_dim)
        drawn = base if power is None else sharpened(base, power)
        if given is None:
            value = self._latent(name, drawn, shape)
        else:
            value = self._observe(msg, drawn, shape, mask)
        if power is not None:
            if self.sites[name].place is not self.place:
                raise ModelError(
                    f"The path {name!r} is under `handlers.scale`. Change its scale instead."
                )
            missing = missing_log_density(self.sites[name], base, power)
            if given is None and mask is not None:
                missing = jnp.where(jnp.all(mask, tuple(range(-base.event_dim, 0))), missing, 0.0)
            self._factor(scale_factor_name(name), msg, _summed_to(missing, len(batch)))
        return value

    def _note_mask(self, name: str, mask: Any, latent: bool) -> None:
        """Refuse a latent site's mask unless it could be padding, or is that of `obs_mask`."""
        stem = name.removesuffix("_unobserved")
        if latent and stem != name and f"{stem}_observed" in self.masked:
            return
        if latent and (self.place is not Place.STEP or _is_known_zero(mask)):
            raise masked_latent_error(name)
        self.masked.add(name)

    def _delta(self, msg: Message, value: Array, log_density: Any) -> Array:
        """A point mass is a deterministic site, and a factor if it has a `log_density`."""
        self._deterministic(msg["name"], value)
        if not _is_known_zero(log_density):
            base, mask = unwrap(msg["fn"])
            weights = jnp.broadcast_to(log_density, value.shape[: value.ndim - base.event_dim])
            if mask is not None:
                weights = jnp.where(jnp.all(mask, tuple(range(-base.event_dim, 0))), weights, 0.0)
            weights = _summed_to(weights, value.ndim - msg["fn"].event_dim)
            self._factor(f"{msg['name']}'s log density", msg, _scaled(weights, msg["scale"]))
        return value

    def _factor(self, name: str, msg: Message, log_factor: Array) -> None:
        """Add a term to the log density, in the plates of the site that it comes from."""
        unit = dist.Unit(log_factor)
        family, params = classify(unit, unit.shape(), observed=True)
        site = Site(name, Kind.OBSERVED, self.place, None, family, tuple(params))
        site = replace(
            site,
            data=jnp.zeros(unit.shape()),
            plates=_plates(msg, len(unit.batch_shape)),
            substituted=_is_substituted(msg),
        )
        self._add(with_placeholders(site, self.anchor))
        if msg["name"] in self.masked:
            self.masked.add(name)

    def _latent(self, name: str, base: Any, shape: tuple[int, ...]) -> Array:
        static = self.place is Place.STEP or name in self.static_paths
        if not static and (path := as_path(base, shape)):
            return self._path(name, path, shape)
        family, params = classify(as_one_draw(base), shape, observed=False)
        self._add(
            with_placeholders(
                Site(name, Kind.LATENT, self.place, None, family, tuple(params)), self.anchor
            )
        )
        return self.sites[name].value

    def _observe(self, msg: Message, base: Any, shape: tuple[int, ...], mask: Any) -> Any:
        name = msg["name"]
        given = as_array(msg["value"], f"the data of {name!r}")
        if _is_substituted(msg):  # one number may stand for all entries, as in `params=`
            given = jnp.broadcast_to(given, jnp.broadcast_shapes(shape, given.shape))
        shape = _observed_shape(name, shape, given.shape, base.event_shape)
        data = given.astype(float).reshape(shape)
        if mask is not None:
            data, self.incomplete = jnp.where(mask, data, jnp.nan), True
        family, params = classify(base, shape, observed=True)
        plates = _plates(msg, len(shape) - msg["fn"].event_dim)
        site = Site(name, Kind.OBSERVED, self.place, None, family, tuple(params), data, plates)
        self._add(
            site := with_placeholders(replace(site, substituted=_is_substituted(msg)), self.anchor)
        )
        if site.substituted and self.place is Place.STEP:  # a mask hides no value that was given
            return jnp.where(jnp.isnan(given), site.value, given)
        if site.substituted:
            return msg["value"]
        if self.place is not Place.STEP:  # what lies under a mask must not pass for a reading
            hidden = mask is not None and jnp.issubdtype(given.dtype, jnp.floating)
            return data.reshape(given.shape) if hidden else given
        return site.value if shape == given.shape else site.value.reshape(given.shape)

    def _path(self, name: str, path: Path, shape: tuple[int, ...]) -> Array:
        start = path.start
        if isinstance(start, dist.Distribution):
            message = {"name": f"{name}_initial", "fn": start, "kwargs": {"sample_shape": ()}}
            message["cond_indep_stack"] = []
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
        around, length = self._handlers_inside(), scan_length(xs, length)

        def step_at(time: Array, length: int) -> Any:
            self.outer_handlers = OuterHandlers(around, length, partial(self._row, time))
            own_row = partial(self._own_row, time, length)
            return with_substitutions(step, msg["kwargs"]["substitute_stack"], own_row)

        last, outputs = self._loop(step_at, init, xs, length)
        outer, self.outer_handlers = self.outer_handlers, None
        assert outer is not None
        outer.check_unknown(self.anchor)
        return (length, None, last), (NO_SITES, outputs)

    def _loop(
        self,
        step_at: Callable[[Array, int], Any],
        init: Any,
        xs: Any,
        length: int | None,
        path_axis: int | None = None,
    ) -> tuple[Any, Any]:
        """Record a loop, and return placeholders for its final carry and its stacked outputs."""
        self.place, self.rows, outside = Place.STEP, [], set(self.sites)
        length, time = (
            scan_length(xs, length),
            placeholder(array_type((), discrete=True), self.anchor),
        )
        carry, outputs = self._step(
            step_at(time, length), init, jax.tree.map(partial(self._row, time), xs)
        )
        currents, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, outputs))
        last = tuple(placeholder(leaf.before, self.anchor) for leaf in carry)
        stacked = [
            placeholder(jax.ShapeDtypeStruct((length, *x.shape), x.dtype), self.anchor)
            for x in currents
        ]
        sites = tuple(name for name in self.sites if name not in outside)
        self._check_masks([self.sites[name] for name in sites])
        rows = tuple(map(Row, stacked, currents))
        self.loops.append(Loop(carry, tuple(self.rows), time, length, last, rows, sites, path_axis))
        self.place = Place.AFTER
        return jax.tree.unflatten(jax.tree.structure(init), last), jax.tree.unflatten(tree, stacked)

    def _check_masks(self, step: list[Site]) -> None:
        """A latent site may be masked only along with an observation, as padding is."""
        masked = [site for site in step if site.name in self.masked]
        draws = [site for site in masked if site.kind is Kind.LATENT]
        seen = [site for site in step if site.kind is Kind.OBSERVED and not site.is_factor]
        if draws and seen and not any(site.name in self.masked for site in seen):
            raise masked_latent_error(draws[0].name)

    def _step(self, step: Any, init: Any, row: Any) -> tuple[tuple[Leaf, ...], Any]:
        """Run the step, again if it turns out to promote a leaf that started as an integer."""
        paths, tree = jax.tree.flatten_with_path(init)
        initial = [widen(jnp.asarray(leaf)) for _, leaf in paths]
        outside = dict(self.sites)
        while True:
            before = [placeholder(leaf, self.anchor) for leaf in initial]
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

    def _own_row(self, time: Array, length: int, msg: Message, value: Any) -> Any:
        """This step's share of what an outer `condition` or `substitute` holds for a site."""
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


def _is_substituted(msg: Message) -> bool:
    return msg["value"] is not None and not msg["is_observed"]


def _is_known_zero(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and not np.any(value)


def _scaled(log_density: Array, power: Any) -> Array:
    return log_density if power is None else power * log_density


def _summed_to(array: Array, ndim: int) -> Array:
    """The sum over all axes but the first `ndim`."""
    return jnp.sum(array, tuple(range(ndim, array.ndim)))


def _plates(msg: Message, batch_dims: int) -> tuple[tuple[str, int], ...]:
    """The name and the axis of each plate around a site."""
    return tuple((frame.name, batch_dims + frame.dim) for frame in msg["cond_indep_stack"])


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
