"""A dictionary of arrays that explains a missing key."""

from collections.abc import Mapping
from typing import Any, NoReturn

import jax

from gbfilter.errors import suggest


class Named(dict[str, Any]):
    """Arrays by name. `reasons` says why a name that a user may well try is not among them."""

    def __init__(self, arrays: Any = (), reasons: Mapping[str, str] | None = None) -> None:
        super().__init__(arrays)
        self.reasons = dict(reasons or {})

    def __missing__(self, name: str) -> NoReturn:
        raise KeyError(f"{name!r} is not here. {self.reasons.get(name) or suggest(name, self)}")


def _flatten(named: Named) -> tuple[Any, Any]:
    return tuple(named.values()), (tuple(named), tuple(named.reasons.items()))


jax.tree_util.register_pytree_node(
    Named, _flatten, lambda keys, arrays: Named(zip(keys[0], arrays, strict=True), dict(keys[1]))
)
