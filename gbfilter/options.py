"""The base class of solvers, divergences and noise rules: settings that JAX can compile for."""

import copy
import dataclasses
import inspect
import math
from collections.abc import Collection, Hashable, Mapping
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from gbfilter.compat.jax_state import outside_transformations
from gbfilter.errors import require_count, suggest

_SCALARS = frozenset({type(None), bool, int, float, str})


class Options:
    """Makes an object a pytree of its attributes, whether or not it is a dataclass.

    The attributes named in `_traced` are its leaves, so tuning them compiles nothing again. So is
    any attribute that JAX is tracing. The others are constants of the compiled program, and are
    compared by content to decide whether that program can be used again.
    """

    _traced: ClassVar[tuple[str, ...]] = ()
    _renamed: ClassVar[tuple[tuple[str, str], ...]] = ()
    """The released and the present name of each renamed method. A subclass may define either."""
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if args or kwargs:
            raise TypeError(
                f"{type(self).__name__} takes no arguments. To give it settings, put "
                "`@dataclass(frozen=True)` above the class, or write an `__init__`."
            )

    def __init_subclass__(cls) -> None:
        for names in cls._renamed:
            defined = (vars(k)[name] for k in cls.__mro__ for name in names if name in vars(k))
            if callable(method := next(defined, None)):
                for name in set(names).difference(vars(cls)):
                    setattr(cls, name, method)

        def unflatten(static: tuple[Any, ...], leaves: Any) -> Options:
            traced, constants = static
            options = object.__new__(cls)  # JAX passes placeholders, which would fail validation
            for name, value in (*constants, *zip(traced, leaves, strict=True)):
                object.__setattr__(
                    options, name, value.value if type(value) is _Constant else value
                )
            if traced != cls._traced:
                vars(options)["_traced"] = traced
            return options

        jax.tree_util.register_pytree_node(cls, _flatten, unflatten)

    def __str__(self) -> str:
        # A user's object may be changed after it is built, so its text is not kept.
        return self._text if _is_built_in(self) else _as_call(self)

    def __repr__(self) -> str:
        return str(self)

    @cached_property
    def _text(self) -> str:
        return _as_call(self)

    def _with(self, **changes: Any) -> Self:
        """A copy with some settings changed, validated again if a dataclass builds it."""
        builder = next(kind for kind in type(self).__mro__ if "__init__" in vars(kind))
        if changes.keys() <= vars(builder).get("__dataclass_fields__", {}).keys():
            changed = dataclasses.replace(self, **changes)
            changes = {k: x for k, x in _attributes(self).items() if not hasattr(changed, k)}
        else:
            changed = copy.copy(self)
            vars(changed).pop("_text", None)
        for name, value in changes.items():
            object.__setattr__(changed, name, value)
        return changed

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


class _Constant:
    """A setting that is equal to another if their contents were equal when they were read."""

    def __init__(self, label: str, value: Any) -> None:
        self.value, self._key = _snapshot(value), _content(label, value, ())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _flatten(options: Options) -> tuple[list[Any], tuple[Any, ...]]:
    traced = options._traced
    rest = {name: x for name, x in _attributes(options).items() if name not in traced}
    if not _is_built_in(options):
        traced = (*traced, *(name for name, x in rest.items() if _holds_tracer(x)))
        rest = {
            name: _Constant(f"{type(options).__name__}'s `{name}`", x)
            for name, x in sorted(rest.items())
            if name not in traced
        }
    return [getattr(options, name) for name in traced], (traced, tuple(rest.items()))


def _is_built_in(options: Options) -> bool:
    """Whether its class is the package's own. These are frozen, and their settings hashable."""
    return type(options).__module__.startswith("gbfilter.")


def _fields(options: Any) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(options) if dataclasses.is_dataclass(options) else ()


def _attributes(value: Any) -> dict[str, Any]:
    """An object's fields and other attributes, without those that are only cached."""
    declared, ignored = _names(value.__class__)
    found = {name: getattr(value, name) for name in declared if hasattr(value, name)}
    return found | {k: x for k, x in getattr(value, "__dict__", {}).items() if k not in ignored}


@cache
def _names(kind: Any) -> tuple[list[str], set[str]]:
    """The names of a class's fields and slots, and those of the attributes that are no settings."""
    declared, ignored = [field.name for field in _fields(kind)], {"_traced"}
    for base in kind.__mro__:
        for name, member in vars(base).items():
            if "__slots__" in vars(base) and inspect.ismemberdescriptor(member):
                declared.append(name)
            elif isinstance(getattr(kind, name, None), cached_property):
                ignored.add(name)
    return declared, ignored


def _holds_tracer(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _snapshot(value: Any) -> Any:
    """A copy of arrays, lists and dicts, which later changes to the original cannot reach."""
    if type(value) in (list, tuple):
        return type(value)(map(_snapshot, value))
    if type(value) is dict:
        return {key: _snapshot(item) for key, item in value.items()}
    return value.copy() if isinstance(value, np.ndarray) else value


def _content(label: str, value: Any, parents: tuple[int, ...]) -> Any:
    """A key that changes whenever the value does. Functions and modules go by identity."""
    kind = type(value)
    if kind in _SCALARS:
        return kind, repr(value)
    if id(value) in parents:
        return parents.index(id(value))
    if inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value):
        return kind, value
    if isinstance(value, Options) and _is_built_in(value) and not value._traced:
        return kind, value

    def each(items: Any) -> Hashable:
        return tuple(_content(label, item, (*parents, id(value))) for item in items)

    if isinstance(value, Mapping):
        return kind, each(value.items())
    if isinstance(value, tuple | list | set | frozenset):
        return kind, each(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with outside_transformations():
            return value.dtype, each([jax.random.key_data(value)])
    if hasattr(kind, "__array__"):
        array = np.asarray(value)
        entries = each(array.flat) if array.dtype == object else array.tobytes()
        return kind, array.dtype, array.shape, entries
    attributes = _attributes(value)
    if isinstance(value, Options) or dataclasses.is_dataclass(value):
        return kind, each(sorted(attributes.items()))
    if isinstance(value, Hashable):  # its private attributes may be caches
        return kind, value, each(item for item in attributes.items() if item[0][0] != "_")
    if attributes:
        return kind, each(attributes.items())
    raise TypeError(
        f"{label} is a {kind.__name__}, so there is no telling when it changes. Use numbers, "
        "strings, arrays or functions, or tuples, lists or dicts of them."
    )


def _as_call(options: Options) -> str:
    """The call that builds an object, without the settings left at their defaults."""
    fields = sorted(_fields(options), key=lambda field: bool(field.kw_only))
    shown = {
        field.name: getattr(options, field.name)
        for field in fields
        if field.repr and not _is_default(getattr(options, field.name), field.default)
    }
    if "__dataclass_fields__" not in vars(type(options)):
        declared = {field.name for field in fields}
        shown |= {
            k: x for k, x in _attributes(options).items() if k not in declared and k[0] != "_"
        }
    settings = ", ".join(f"{name}={_brief(value)}" for name, value in shown.items())
    return f"{type(options).__name__}({settings})"


def _is_default(value: Any, default: Any) -> bool:
    if _holds_tracer(value):
        return False
    try:
        return value is default or bool(value == default)
    except (TypeError, ValueError):  # arrays have no single answer
        return False


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else "..."
