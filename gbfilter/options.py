"""The base of every solver and divergence: an immutable, validated bundle of settings."""

import dataclasses
import math
from collections.abc import Collection
from functools import cached_property
from typing import Any, ClassVar

import jax
import numpy as np

from gbfilter.errors import require_count, suggest


class Options:
    """Makes a frozen dataclass a pytree.

    The fields named in `_traced` are its leaves, so tuning them compiles nothing again. The others
    shape the compiled program and must be hashable.
    """

    _traced: ClassVar[tuple[str, ...]] = ()
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        def flatten(options: Options) -> tuple[list[Any], tuple[Any, ...]]:
            names = [field.name for field in dataclasses.fields(options)]
            fixed = tuple(
                (name, getattr(options, name)) for name in names if name not in cls._traced
            )
            return [getattr(options, name) for name in cls._traced], fixed

        def unflatten(fixed: tuple[Any, ...], leaves: Any) -> Options:
            options = object.__new__(cls)  # JAX passes placeholders, which would fail validation
            vars(options).update(fixed, **dict(zip(cls._traced, leaves, strict=True)))
            return options

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __str__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        """The call that builds this object, without the settings left at their defaults."""
        settings = [
            f"{field.name}={_brief(getattr(self, field.name))}"
            for field in sorted(dataclasses.fields(self), key=lambda field: bool(field.kw_only))
            if field.repr and not _is_default(getattr(self, field.name), field.default)
        ]
        return f"{type(self).__name__}({', '.join(settings)})"

    def _require_number(
        self, name: str, low: float = 0.0, high: float = math.inf, *, closed: bool = False
    ) -> None:
        """Check that a field is finite and between two bounds, and store it as a float."""
        value = getattr(self, name)
        if name in self._traced and isinstance(value, jax.core.Tracer):
            return
        is_number = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu"
        if not (is_number and math.isfinite(value)) or not (
            low <= value <= high if closed else low < value < high
        ):
            lower, upper = ("at least", "at most") if closed else ("above", "below")
            limit = f" and {upper} {high:g}" if high < math.inf else ""
            self._reject(name, f"a number {lower} {low:g}{limit}")
        object.__setattr__(self, name, float(value))

    def _require_count(self, name: str, least: int) -> None:
        require_count(type(self).__name__, name, getattr(self, name), least)

    def _require_choice(self, name: str, choices: Collection[str]) -> None:
        value = getattr(self, name)
        if not isinstance(value, str) or value not in choices:
            raise ValueError(
                f"{type(self).__name__} has no {name} {value!r}. {suggest(value, choices)}"
            )

    def _reject(self, name: str, wanted: str) -> None:
        raise ValueError(
            f"{type(self).__name__}'s `{name}` must be {wanted}; got {getattr(self, name)!r}."
        )


def _is_default(value: Any, default: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and bool(value == default)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else "..."
