"""What one step hands to the next, as arrays by name. The names are part of the saved format."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gbfilter.errors import ModelError
from gbfilter.program.analysis.structure import Structure
from gbfilter.runtime.random_keys import is_key


class Start(NamedTuple):
    """Where an earlier run stopped."""

    steps: Any
    arrays: dict[str, Any]


class Carry(NamedTuple):
    """The program's known carry, the solver's state and the noise rule's memory."""

    known: list[Any]
    belief: Any
    noise: Any

    def named(self, structure: Structure) -> dict[str, Array]:
        """The arrays in it, by the names that a checkpoint stores."""
        return {
            name: jax.random.key_data(x) if is_key(x) else jnp.asarray(x)
            for name, x in zip(self._names(structure), jax.tree.leaves(self), strict=True)
        }

    def filled(self, structure: Structure, arrays: dict[str, Array]) -> "Carry":
        """A carry of the same structure that holds the arrays which `named` gave."""
        own = self.named(structure)
        for name in sorted({*own, *arrays}):
            ours, theirs = (jnp.shape(x[name]) if name in x else "none" for x in (own, arrays))
            if ours != theirs:
                raise ModelError(
                    f"The state is not this filter's: its {name!r} has shape {theirs}, where this "
                    f"one needs {ours}. Resume with the model and the settings that made it."
                )
        leaves, tree = jax.tree.flatten(self)
        return jax.tree.unflatten(
            tree,
            (
                jax.random.wrap_key_data(arrays[name], impl=jax.random.key_impl(leaf))
                if is_key(leaf)
                else arrays[name].astype(like.dtype)
                for (name, like), leaf in zip(own.items(), leaves, strict=True)
            ),
        )

    def _names(self, structure: Structure) -> list[str]:
        learned = jax.tree.leaves_with_path(self._replace(known=[]))
        return [known_name(structure, leaf) for leaf in structure.known_carry] + [
            jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in learned
        ]


class Progress(NamedTuple):
    """The time loop's own carry."""

    time: Array
    carry: Carry
    log_likelihood: Array
    checksum: Array
    """A number that tells one series of data from another."""


def known_name(structure: Structure, leaf: Any) -> str:
    """The name of a leaf of the program's carry."""
    return f"carry.{structure.carry.index(leaf)}"
