"""Turn one `sample`, `deterministic` or `param` message into sites.

One message can make several: a scaled site brings a factor, and a whole path becomes a loop.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from gbfilter.compat.numpyro_messages import Message
from gbfilter.data.arguments import as_array
from gbfilter.errors import DataError, ModelError
from gbfilter.program.densities.custom import stock_class
from gbfilter.program.densities.families import classify, unwrap
from gbfilter.program.recording.draft import Draft
from gbfilter.program.recording.loop_recorder import LoopRecorder
from gbfilter.program.recording.masked_draws import masked_latent_error
from gbfilter.program.recording.params import Params, ParamShapeError
from gbfilter.program.recording.paths.recursion import NoRecursionError, Path, PathChoices
from gbfilter.program.recording.paths.stock import as_one_draw, as_path
from gbfilter.program.recording.paths.transformed import derived_path, may_hide_a_path
from gbfilter.program.recording.placeholders import placeholder, with_placeholders
from gbfilter.program.recording.scaled_sites import (
    absorb_power,
    aligned_power,
    missing_log_density,
    scale_factor_name,
)
from gbfilter.program.sites import Kind, Place, Site
from gbfilter.runtime.random_keys import as_keys

# The keys of a site's `infer` that are fields of `Site`.
_HINTS = ("integrate_out", "unit_roots", "lag_terms", "is_auxiliary")
RANDOM_KEY = "random key "
"""The start of the name of a site that stands for a call of `numpyro.prng_key`."""


class SiteRecorder:
    """Adds sites to a draft. `paths` says which of them become loops."""

    def __init__(
        self, draft: Draft, loops: LoopRecorder, params: Params, paths: PathChoices
    ) -> None:
        self.draft, self.loops = draft, loops
        self.params, self.paths = params, paths

    def record_sample(self, msg: Message) -> Any:
        """Record a `numpyro.sample`, and return the value that the program goes on with."""
        name, distribution, power = msg["name"], msg["fn"], msg["scale"]
        self.draft.check_not_transformed(f"Site {name!r}")
        shape = distribution.shape(msg["kwargs"]["sample_shape"])
        base, mask = unwrap(distribution)
        if self.draft.place is not Place.STEP:
            if name in self.params:
                return self.params.take(name, base.support, shape)
            self.params.offer(name)
        given = msg["value"]
        if given is None and self._has_flat_prior(name, base, mask):
            flat = dist.ImproperUniform(base.support, base.batch_shape, base.event_shape)
            return self._latent(name, flat, shape)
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
        drawn = base if power is None else absorb_power(base, power)
        if given is None:
            value = self._latent(name, drawn, shape)
            if hints := {k: x for k, x in msg.get("infer", {}).items() if k in _HINTS}:
                self.draft.sites[name] = replace(self.draft.sites[name], **hints)
        else:
            value = self._observe(msg, drawn, shape, mask)
        if power is not None:
            if self.draft.sites[name].place is not self.draft.place:
                raise ModelError(
                    f"The path {name!r} is under `handlers.scale`. Change its scale instead."
                )
            missing = missing_log_density(self.draft.sites[name], base, power)
            if given is None and mask is not None:
                missing = jnp.where(jnp.all(mask, tuple(range(-base.event_dim, 0))), missing, 0.0)
            self._factor(scale_factor_name(name), msg, _summed_to(missing, len(batch)))
        return value

    def record_key(self) -> Array:
        """A new random key at each step, made from a site of two uniform numbers."""
        name = f"{RANDOM_KEY}{sum(x.startswith(RANDOM_KEY) for x in self.draft.sites) + 1}"
        uniform = self._latent(name, dist.Uniform(), (2,))
        self.draft.sites[name] = replace(self.draft.sites[name], is_auxiliary=True)
        return as_keys((uniform * (2.0**32 - 1)).astype(jnp.uint32))

    def record_deterministic(self, name: str, value: Any) -> None:
        """Record a `numpyro.deterministic`."""
        self.draft.check_not_transformed(f"Site {name!r}")
        try:
            self.draft.add(Site(name, Kind.DETERMINISTIC, self.draft.place, jnp.asarray(value)))
        except TypeError as error:
            raise ModelError(f"Site {name!r} must hold one array of numbers.") from error

    def record_param(self, msg: Message) -> None:
        """Give a `numpyro.param` its value from `params=`, or else record it as unknown."""
        if msg["name"] not in self.params:
            self._unknown_param(msg)
            return
        msg["value"] = value = self.params.take(msg["name"], msg["kwargs"].get("constraint"))
        initial = next(iter(msg["args"]), None)
        if isinstance(initial, float | np.ndarray | Array) and value.ndim > np.ndim(initial):
            raise ParamShapeError(msg["name"], value.shape, np.shape(initial))

    def _unknown_param(self, msg: Message) -> None:
        name, initial = msg["name"], next(iter(msg["args"]), None)
        self.params.offer(name)
        if callable(initial) and msg["value"] is None:
            raise ModelError(
                f"`numpyro.param` draws the initial value of {name!r} at random. Give it an array "
                "there, or a value in `params=`."
            )
        initial = initial if msg["value"] is None else None  # or else the program has fixed it
        if name in self.draft.sites and self.draft.sites[name].kind is Kind.PARAM:
            msg["value"] = self.draft.sites[name].value
        elif isinstance(initial, float | np.ndarray | Array):
            initial = jnp.asarray(initial, float)
            support = msg["kwargs"].get("constraint", dist.constraints.real)
            flat = dist.ImproperUniform(support, (), initial.shape)
            family, bounds = classify(flat, initial.shape, observed=False)
            msg["value"] = placeholder(initial, initial, self.draft.anchor)
            site = Site(name, Kind.PARAM, self.draft.place, msg["value"], family, tuple(bounds))
            self.draft.add(site)

    def _has_flat_prior(self, name: str, base: Any, mask: Any) -> bool:
        """Whether a static latent site is `ImproperUniform`, or says the same by `mask(False)`."""
        if self.draft.place is not Place.BEFORE or self._fills_gaps(name):
            return False
        if stock_class(base) is dist.ImproperUniform:
            return True
        has_density = stock_class(base) is not dist.Delta and 0 not in base.event_shape
        return mask is not None and _is_known_zero(mask) and has_density and not base.is_discrete

    def _fills_gaps(self, name: str) -> bool:
        """Whether this is the latent site that `obs_mask` makes."""
        stem = name.removesuffix("_unobserved")
        return stem != name and f"{stem}_observed" in self.draft.masked

    def _note_mask(self, name: str, mask: Any, latent: bool) -> None:
        """Refuse a latent site's mask unless it could be padding, or is that of `obs_mask`."""
        if latent and self._fills_gaps(name):
            return
        if latent and (self.draft.place is not Place.STEP or _is_known_zero(mask)):
            raise masked_latent_error(name)
        self.draft.masked.add(name)

    def _delta(self, msg: Message, value: Array, log_density: Any) -> Array:
        """A point mass is a deterministic site, and a factor if it has a `log_density`."""
        self.record_deterministic(msg["name"], value)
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
        shape = unit.shape()
        self._add_observed(name, msg, unit, shape, jnp.zeros(shape), len(unit.batch_shape))
        if msg["name"] in self.draft.masked:
            self.draft.masked.add(name)

    def _add_observed(
        self,
        name: str,
        msg: Message,
        base: Any,
        shape: tuple[int, ...],
        data: Array,
        batch_dims: int,
    ) -> Site:
        """Add an observed site, in the plates around the message's own."""
        family, params = classify(base, shape, observed=True)
        plates = tuple((frame.name, batch_dims + frame.dim) for frame in msg["cond_indep_stack"])
        site = Site(
            name, Kind.OBSERVED, self.draft.place, None, family, tuple(params), data, plates
        )
        site = with_placeholders(replace(site, substituted=_is_substituted(msg)), self.draft.anchor)
        self.draft.add(site)
        return site

    def _latent(self, name: str, base: Any, shape: tuple[int, ...]) -> Array:
        if path := self._recursion(name, base, shape):
            return self._path(name, path, shape)
        family, params = classify(as_one_draw(base), shape, observed=False)
        site = Site(name, Kind.LATENT, self.draft.place, None, family, tuple(params))
        self.draft.add(with_placeholders(site, self.draft.anchor))
        return self.draft.sites[name].value

    def _recursion(self, name: str, base: Any, shape: tuple[int, ...]) -> Path | None:
        """The loop that a latent site stands for, if it is to be recorded as one."""
        if self.draft.place is Place.STEP or name in self.paths.static:
            return None
        if not (self.paths.derive and may_hide_a_path(base)):
            return as_path(base, shape)
        try:
            return derived_path(base, shape)
        except NoRecursionError as error:
            self.paths.obstacles[name] = str(error)
            return None

    def _observe(self, msg: Message, base: Any, shape: tuple[int, ...], mask: Any) -> Any:
        name = msg["name"]
        given = as_array(msg["value"], f"the data of {name!r}")
        if _is_substituted(msg):  # one number may stand for all entries, as in `params=`
            given = jnp.broadcast_to(given, jnp.broadcast_shapes(shape, given.shape))
        shape = _observed_shape(name, shape, given.shape, base.event_shape)
        data = given.astype(float).reshape(shape)
        if mask is not None:
            data, self.draft.incomplete = jnp.where(mask, data, jnp.nan), True
        site = self._add_observed(name, msg, base, shape, data, len(shape) - msg["fn"].event_dim)
        if site.substituted and site.place is Place.STEP:  # a mask hides no value that was given
            return jnp.where(jnp.isnan(given), site.value, given)
        if site.substituted:
            return msg["value"]
        if site.place is not Place.STEP:  # what lies under a mask must not pass for data
            hidden = mask is not None and jnp.issubdtype(given.dtype, jnp.floating)
            return data.reshape(given.shape) if hidden else given
        return site.value if shape == given.shape else site.value.reshape(given.shape)

    def _path(self, name: str, path: Path, shape: tuple[int, ...]) -> Array:
        message: Message = {"name": name, "kwargs": {"sample_shape": ()}, "cond_indep_stack": []}
        message |= {"value": None, "is_observed": False, "scale": None}
        if path.log_normaliser is not None:
            self._factor(f"{name}'s normaliser", message, path.log_normaliser)

        def drawn(part: Any) -> Any:
            if not isinstance(part, dist.Distribution):
                return part
            return self.record_sample(message | {"name": f"{name}_initial", "fn": part})

        start = jax.tree.map(drawn, path.start, is_leaf=lambda x: isinstance(x, dist.Distribution))
        one = shape[: path.axis] + shape[path.axis + 1 :]

        def step(carry: Any, row: Any) -> tuple[Any, Array]:
            value = self._latent(name, path.move(carry, row), one)
            return path.advance(carry, row, value), value

        _, states = self.loops.record_loop(
            lambda *_: step, start, path.rows, shape[path.axis], path.axis
        )
        return jnp.moveaxis(states, 0, path.axis)


def _is_substituted(msg: Message) -> bool:
    return msg["value"] is not None and not msg["is_observed"]


def _is_known_zero(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and not np.any(value)


def _scaled(log_density: Array, power: Any) -> Array:
    return log_density if power is None else power * log_density


def _summed_to(array: Array, ndim: int) -> Array:
    """The sum over all axes but the first `ndim`."""
    return jnp.sum(array, tuple(range(ndim, array.ndim)))


def _observed_shape(
    name: str, expected: tuple[int, ...], given: tuple[int, ...], event: tuple[int, ...]
) -> tuple[int, ...]:
    """Several observations may share a distribution, but none may count several times."""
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
