"""What can be known of a distribution that runs a user's own code.

NumPyro's distributions are known by their class. A user's class may be defined again, read a global
or override one method of its parent, so it is known only by what its methods compute.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions.util import lazy_property

from gbfilter.errors import ModelError
from gbfilter.graph.flat import trace

_TRUSTED_PACKAGES = ("numpyro.", "gbfilter.distributions.", "gbfilter.models.", "builtins")


def stock_class(distribution: Any) -> type | None:
    """The class of a distribution, if it is NumPyro's or ours and its density is not replaced."""
    kind = type(distribution)
    stock = _is_trusted(kind) and _is_trusted(distribution.log_prob)
    return kind if stock else None


def behaviour(
    distribution: Any, rebuild: Callable[[list[Any]], Any], arrays: list[Any]
) -> Hashable | None:
    """Equal for distributions whose methods compute the same; None if all their code is stock.

    `rebuild(arrays)` is the copy that solvers will use.
    """
    if not _runs_user_code(distribution):
        return None
    _check_attributes(distribution)
    name = type(distribution).__name__
    value = jax.ShapeDtypeStruct(
        distribution.shape(), jnp.result_type(int if distribution.is_discrete else float)
    )

    def methods(arrays: list[Any], value: Any, key_data: Any) -> list[Any]:
        copy, key = rebuild(arrays), jax.random.wrap_key_data(key_data, impl="threefry2x32")
        optional = (lambda: copy.sample(key), lambda: copy.mean, lambda: copy.variance)
        return [copy.log_prob(value), *map(_if_defined, optional), jax.tree.leaves(copy.support)]

    try:
        graph, constants, _ = trace(methods, arrays, value, np.zeros(2, np.uint32))
    except AttributeError as error:
        raise _undeclared(name, error.name) from error
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        raise ModelError(
            f"The distribution {name} uses a value of the model that is none of its attributes. "
            "Pass that value to its constructor, and list it in `pytree_data_fields`."
        )
    return graph.fingerprint, tuple(np.asarray(constant).tobytes() for constant in constants)


def samples_its_density(distribution: Any) -> bool:
    """Whether `sample` can be taken to draw from `log_prob`, in the whole and in every part."""
    for part in _nested(distribution):
        if type(part) is dist.MaskedDistribution:
            return False
        if stock_class(part) is None:
            layers = [vars(part), *map(vars, type(part).__mro__)]
            newest = next(layer for layer in layers if {"sample", "log_prob"} & layer.keys())
            if "sample" not in newest:
                return False
    return True


def _is_trusted(code: Any) -> bool:
    return str(getattr(code, "__module__", "")).startswith(_TRUSTED_PACKAGES)


def _nested(distribution: Any) -> Iterator[Any]:
    """A distribution, and all those that it is built from."""
    yield distribution

    def is_part(value: Any) -> bool:
        return isinstance(value, dist.Distribution) and value is not distribution

    for part in filter(is_part, jax.tree.leaves(distribution, is_leaf=is_part)):
        yield from _nested(part)


def _runs_user_code(distribution: Any) -> bool:
    """Whether it holds a class, a transform or a function from outside NumPyro."""
    if not all(map(stock_class, _nested(distribution))):
        return True
    pending: list[Any] = [jax.tree.structure(distribution)]
    while pending:
        pending += (node := pending.pop()).children()
        kind, settings = node.node_data() or (object, None)
        functions = filter(callable, jax.tree.leaves(settings))
        if not all(map(_is_trusted, (kind, *functions))):
            return True
    return False


def _check_attributes(distribution: Any) -> None:
    """A copy holds only declared attributes, and would take the class's default for any other."""
    for part in _nested(distribution):
        kind = type(part)
        declared = {*kind.gather_pytree_data_fields(), *kind.gather_pytree_aux_fields()}
        for attribute in vars(part).keys() - declared:
            default = getattr(kind, attribute, None)
            if default is None or isinstance(default, lazy_property):
                continue
            if default is not vars(part)[attribute] and not _is_trusted(_owner(kind, attribute)):
                raise _undeclared(kind.__name__, attribute)
            if attribute == "log_prob":
                raise ModelError(
                    f"The `log_prob` of one {kind.__name__} object is replaced. Write a subclass."
                )


def _owner(kind: type, attribute: str) -> type:
    return next((base for base in kind.__mro__ if attribute in vars(base)), kind)


def _undeclared(name: str, attribute: str | None) -> ModelError:
    return ModelError(
        f"The distribution {name} loses its attribute {attribute!r} when JAX copies it. List that "
        f"in the class: `pytree_data_fields = ({attribute!r},)` for an array, or "
        "`pytree_aux_fields` for a fixed setting."
    )


def _if_defined(method: Callable[[], Any]) -> Any:
    try:
        return method()
    except NotImplementedError:
        return None
