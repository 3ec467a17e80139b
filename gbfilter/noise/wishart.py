"""A batch of inverse-Wishart beliefs, held as roots so that a huge outlier cannot break them.

`η` is Nakabayashi's: the usual degrees of freedom plus `m + 1`, for `m` entries.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from gbfilter.numerics.innovation import Innovation, Noise
from gbfilter.numerics.roots import compress, safe_sqrt, variances


class Wishart(NamedTuple):
    """`η`, and a root of the mean `B / (η − 2m − 2)`: one full belief, or many with `m = 1`."""

    eta: Float[Array, " groups"]
    root: Float[Array, "groups m m"]

    @property
    def size(self) -> int:
        """`m`."""
        return self.root.shape[-1]

    def variances(self) -> Float[Array, " p"]:
        """The mean's diagonal."""
        return variances(self.root).ravel()

    def over(self, offset: int) -> Noise:
        """The noise with covariance `B / (η − offset)`."""
        root = self._scatter() / jnp.sqrt(self.eta - offset)[:, None, None]
        return root.ravel() if self.size == 1 else root[0]

    def updated(self, share: Array, errors: Float[Array, "groups m k"]) -> "Wishart":
        """Eq. 3.22, counting `share` times an error whose second moment has the root `errors`."""
        eta = self.eta + share
        wide = jnp.concatenate([self._scatter(), safe_sqrt(share)[:, None, None] * errors], axis=-1)
        scatter = jax.vmap(lambda rows: compress(rows, self.size).loadings)(wide)
        return Wishart(eta, scatter / jnp.sqrt(eta - 2 * self.size - 2)[:, None, None])

    def completion(self, observed: Bool[Array, "groups m"]) -> tuple[Array, Array]:
        """The regression of all errors on the observed ones, and a root of what it leaves.

        Filling gaps from the mean keeps that mean as it is for a sensor that is long absent.
        """

        def regress(root: Array, seen: Array, unit: Array) -> tuple[Array, Array]:
            zeros = jnp.zeros(self.size)
            analysis = Innovation.of(unit, seen, zeros, root, zeros).analyse(root)
            return jnp.where(seen, unit, analysis.shift), analysis.root * ~seen[:, None]

        columns = jax.vmap(regress, (None, None, 0), (1, None))
        return jax.vmap(columns, (0, 0, None))(self.root, observed, jnp.eye(self.size))

    def draw(self, key: Array) -> Float[Array, "groups m m"]:
        """The root of a covariance from each belief, by Bartlett's decomposition."""
        diagonal_key, lower_key = jax.random.split(key)
        m = self.size
        df = self.eta[:, None] - m - 1 - jnp.arange(m)
        chi = jnp.sqrt(jax.random.chisquare(diagonal_key, df))
        if m == 1:
            return self._scatter() / chi[..., None]
        lower = jnp.tril(jax.random.normal(lower_key, self.root.shape), -1)
        bartlett = lower + chi[..., None] * jnp.eye(m)
        return solve_triangular(bartlett, self._scatter().mT, lower=True).mT

    def _scatter(self) -> Array:
        return self.root * jnp.sqrt(self.eta - 2 * self.size - 2)[:, None, None]
