"""Derive the recursion of a transformed path from that of its base, one transform at a time.

Each step draws the transformed value itself, and recovers the base's value by the inverse. So the
loop has the program's own site and density, and needs no other site.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import transforms

from gbfilter.program.densities.custom import stock_class
from gbfilter.program.densities.families import entry_constraint, unwrap
from gbfilter.program.recording.paths.gaussian_chain import gaussian_chain
from gbfilter.program.recording.paths.recursion import NoRecursionError, Path
from gbfilter.program.recording.paths.stock import as_path

_POINTWISE = (transforms.ExpTransform, transforms.SigmoidTransform, transforms.SoftplusTransform)
_STEPWISE = (*_POINTWISE, transforms.AffineTransform, transforms.RecursiveLinearTransform)
_Shape = tuple[int, ...]


def may_hide_a_path(base: Any) -> bool:
    """Whether an unwrapped distribution is over arrays, and is transformed or a user's own."""
    is_candidate = stock_class(base) in (None, dist.TransformedDistribution)
    return is_candidate and base.event_dim > 0 and not (base.support and base.is_discrete)


def derived_path(base: Any, shape: _Shape) -> Path:
    """The recursion behind a distribution that `may_hide_a_path`, or a `NoRecursionError`."""
    if not _is_transformed(base):
        return gaussian_chain(base, shape)
    inner = _parts(base.transforms)
    outer: list[Any] = []
    while inner and type(inner[-1]) in _STEPWISE:
        outer.insert(0, inner.pop())
    recursive = any(type(part) is transforms.RecursiveLinearTransform for part in outer)
    axis = len(shape) - 2 if recursive else None
    if inner:
        path = gaussian_chain(dist.TransformedDistribution(base.base_dist, inner), shape, axis)
    else:
        path = _base_path(base.base_dist, shape, axis, base.event_dim)
    for part in outer:
        path = _transformed(path, part, shape)
    return path


def _is_transformed(base: Any) -> bool:
    """Whether it has the density of a `TransformedDistribution`, on that one's support."""
    stock = dist.TransformedDistribution
    if getattr(base.log_prob, "__func__", None) is not stock.log_prob:
        return False
    return entry_constraint(base.support) is entry_constraint(base.transforms[-1].codomain)


def _parts(chain: Sequence[Any]) -> list[Any]:
    """The transforms in order, out of their wrappers."""
    parts = []
    for part in chain:
        if type(part) is transforms.ComposeTransform:
            parts += _parts(part.parts)
        elif type(part) is transforms.IndependentTransform:
            parts += _parts([part.base_transform])
        elif type(part) is not transforms.IdentityTransform:
            parts.append(part)
    return parts


def _base_path(wrapped: Any, shape: _Shape, axis: int | None, event_dim: int) -> Path:
    base, mask = unwrap(wrapped)
    if mask is not None:
        raise NoRecursionError("its base distribution has a mask")
    if (path := as_path(base, shape)) and axis in (None, path.axis):
        return path
    batch = range(len(shape) - event_dim, len(shape) - base.event_dim)
    own = max(batch, key=lambda index: shape[index], default=None) if axis is None else axis
    if own is not None and own in batch and (path := _independent_steps(base, shape, own)):
        return path
    if not base.event_dim:
        raise NoRecursionError(f"its base, a {type(base).__name__}, cannot be split into steps")
    return gaussian_chain(base, shape, axis)


def _independent_steps(base: Any, shape: _Shape, axis: int) -> Path | None:
    """The steps of a batch of draws, if its class can be built again from its parameters."""
    if (kind := stock_class(base)) is None:
        return None
    if kind is dist.MultivariateNormal:
        shapes = {"loc": shape, "scale_tril": (*shape, shape[-1])}
    else:
        shapes = dict.fromkeys(base.arg_constraints, shape)
        arguments = inspect.signature(kind).parameters.keys() - {"validate_args"}
        if base.event_dim or arguments != shapes.keys():
            return None
    rows, at = _by_step({name: (getattr(base, name), own) for name, own in shapes.items()}, axis)
    return Path((), lambda _, row: kind(**at(row)), rows, axis, lambda *_: ())


def _by_step(
    arrays: dict[str, tuple[Any, _Shape]], axis: int
) -> tuple[dict[str, Array], Callable[[dict[str, Array]], dict[str, Array]]]:
    """Of arrays that broadcast to given shapes: those that vary, and all of them at one step."""
    rows, fixed = {}, {}
    for name, (array, shape) in arrays.items():
        array = jnp.expand_dims(jnp.asarray(array), range(len(shape) - jnp.ndim(array)))
        if array.shape[axis] > 1:
            rows[name] = jnp.moveaxis(array, axis, 0)
        else:
            fixed[name] = jnp.squeeze(array, axis)
    return rows, lambda row: fixed | row


def _transformed(path: Path, transform: Any, shape: _Shape) -> Path:
    """The path of `transform(x)`. Its carry adds the last value, if the transform needs that."""
    one = shape[: path.axis] + shape[path.axis + 1 :]
    kind = type(transform)
    recursive = kind is transforms.RecursiveLinearTransform
    names = ("loc", "scale") if kind is transforms.AffineTransform else ()
    rows, at = _by_step({name: (getattr(transform, name), shape) for name in names}, path.axis)

    def bijection(last: Any, row: dict[str, Array]) -> Any:
        if recursive:
            mean = jnp.einsum("...ij,...j->...i", transform.transition_matrix, last)
            return transforms.AffineTransform(mean, 1.0)
        return transforms.AffineTransform(**at(row)) if names else transform

    def move(carry: Any, row: Any) -> Any:
        return _pushforward(path.move(carry[0], row[0]), bijection(carry[1], row[1]), one)

    def advance(carry: Any, row: Any, value: Array) -> Any:
        inner = path.advance(carry[0], row[0], bijection(carry[1], row[1]).inv(value))
        return inner, value if recursive else ()

    last = jnp.broadcast_to(transform.initial_value, one).astype(float) if recursive else ()
    start = (path.start, last)
    return path._replace(start=start, move=move, rows=(path.rows, rows), advance=advance)


def _pushforward(step: Any, bijection: Any, shape: _Shape) -> Any:
    """The distribution of `bijection(x)`, which stays Gaussian where it can."""
    if type(bijection) is transforms.AffineTransform:
        if type(step) is dist.Normal:
            return dist.Normal(bijection(step.loc), jnp.abs(bijection.scale) * step.scale)
        if type(step) is dist.MultivariateNormal:
            scale = jnp.broadcast_to(bijection.scale, shape)
            root = scale[..., None] * step.scale_tril * jnp.sign(scale)[..., None, :]
            return dist.MultivariateNormal(bijection(step.loc), scale_tril=root)
    batch = shape[: len(shape) - step.event_dim]
    return dist.TransformedDistribution(step.expand(batch), bijection)
