"""The values that a user fixed with `params=`, checked against the sites that take them."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gbfilter.errors import ModelError, suggest


class ParamShapeError(ModelError):
    """A value has another shape than its site."""

    def __init__(
        self, name: str, given: tuple[int, ...], shape: tuple[int, ...], support: Any = None
    ) -> None:
        super().__init__(name, given, shape)
        self.name, self.given, self._shape, self._support = name, given, shape, support

    def check_rows(self, values: Any) -> None:
        """Raise if a row that the site could take is outside its support."""
        if not isinstance(values, np.ndarray):
            return
        try:
            last = np.broadcast_to(np.moveaxis(values, 0, -1), (*self._shape, len(values)))
        except ValueError:
            return
        _check_support(self.name, np.moveaxis(last, -1, 0), self._support)

    def __str__(self) -> str:
        return "params[{!r}] has shape {}, and its site has shape {}.".format(*self.args)


Supports = dict[str, tuple[tuple[int, ...], Any]]
"""The shape and the support of each site that took a value."""


class Params:
    """Hands each value to its site, and notices the ones that no site asked for."""

    def __init__(
        self, traced: Mapping[str, Any], given: Mapping[str, Any], supports: Supports
    ) -> None:
        self._traced, self._given, self._supports = traced, given, supports
        self._offered: list[str] = []

    def __contains__(self, name: str) -> bool:
        return name in self._given

    def offer(self, name: str) -> None:
        """Note a site that `params=` could fix."""
        self._offered.append(name)

    def take(self, name: str, support: Any, shape: tuple[int, ...] | None = None) -> Any:
        """The value for a sample site of this shape, or with no shape for a `param` site."""
        self.offer(name)
        value, given = self._traced[name], self._given[name]
        if shape is not None:
            try:
                value = jnp.broadcast_to(value, shape)
            except (TypeError, ValueError):
                raise ParamShapeError(name, np.shape(given), shape, support) from None
            value = value.astype(int if support.is_discrete else float)
        is_known = not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(support))
        self._supports[name] = jnp.shape(value), support if is_known else None
        check_supports({name: self._supports[name]}, self._given)
        return value

    def check_all_used(self, sites: Collection[str]) -> None:
        """Raise unless every value found a static site."""
        for name in self._given:
            if name in self._offered:
                continue
            if name in sites:
                raise ModelError(
                    f"params[{name!r}] names a site that is deterministic or inside the step. "
                    "`params=` fixes sample sites outside the scan, and `numpyro.param` sites."
                )
            raise ModelError(
                f"params[{name!r}] names no site of the model. {suggest(name, self._offered)}"
            )


def check_supports(supports: Supports, params: Mapping[str, Any]) -> None:
    """Raise if a value is NaN, or outside its site's support."""
    for name, (shape, support) in supports.items():
        if isinstance(params[name], np.ndarray):
            _check_support(name, np.broadcast_to(params[name], shape), support)


def _check_support(name: str, value: np.ndarray, support: Any) -> None:
    if np.isnan(value).any():
        raise ModelError(f"params[{name!r}] holds NaN. Give it a number.")
    if support is None or any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(support)):
        return
    with jax.ensure_compile_time_eval():
        inside = np.asarray(support(value))
        if not inside.all() and not support.is_discrete:
            inside = inside | np.asarray(support(_nudged(value, support.event_dim)))
        if not inside.all() and np.array_equal(value, single := value.astype(np.float32)):
            inside = inside | np.asarray(support(single))  # a sum of 1 holds only to its rounding
    if not inside.all():
        raise ModelError(
            f"params[{name!r}] = {value} is outside its site's support, {support}. "
            "Give a value that the prior allows."
        )


def _nudged(value: np.ndarray, event_dim: int) -> np.ndarray:
    """Just above `value`: a scale of zero or a singular covariance is a valid limit."""
    if event_dim == 2 and value.shape[-1] == value.shape[-2]:
        return value + np.eye(value.shape[-1]) * np.maximum(1e-6 * np.abs(value), 1e-30)
    return value + 1e-30
