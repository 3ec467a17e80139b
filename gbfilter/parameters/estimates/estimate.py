"""What `MAP` returns."""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import ndtri


class Later:
    """A value that is computed when it is first asked for, or pickled."""

    def __init__(self, compute: Callable[[], Any] | None, value: Any = None) -> None:
        self._compute, self._value = compute, value

    def __call__(self) -> Any:
        if self._compute is not None:
            self._value, self._compute = self._compute(), None
        return self._value

    def __reduce__(self) -> Any:
        return Later, (None, self())


class Quality(NamedTuple):
    """How well a fit explains its data."""

    log_likelihood: float = math.nan
    num_parameters: int = 0
    num_observations: int = 0
    given_coefficients: Later | None = None
    """The log likelihood with the coefficients at their estimates, if any were integrated out."""
    log_likelihood_std: float = 0.0

    def criterion(self, penalty: float) -> float:
        """An information criterion, with this penalty for each parameter."""
        fit = self.given_coefficients() if self.given_coefficients else self.log_likelihood
        return penalty * self.num_parameters - 2 * fit


class Estimate(dict[str, Any]):
    """The fitted values, as a dict for `params=`, with their uncertainty and the fit's scores.

    A site that was integrated out, or is a function of the parameters, is no key, so that
    `Filter(model, params=estimate)` treats it as the fit did. `estimate[name]` still gives it.
    It remembers the names of the data's columns, so a filter matches later tables to them.

    Examples:
        >>> import jax, numpyro.distributions as dist, gbfilter as gb
        >>> fit = gb.MAP(gb.models.local_level, use_prior=False)
        >>> y = [1.0, -2.0, 2.0, -1.0, 0.0]
        >>> estimate = fit.run(jax.random.key(0), y, drift=0.0, noise=dist.HalfNormal(5.0))
        >>> estimate.summary().round(1)
               estimate  std_error  lower  upper  on_boundary
        noise       1.6        0.6    0.8    3.2        False
    """

    _lag_terms = 0
    """How many autoregressive and moving-average terms were fitted, for `Result.check`."""
    _columns: Mapping[str, tuple[str, ...]] = MappingProxyType({})
    """The column names of each argument of the fit."""
    _coefficients: frozenset[str] = frozenset()
    """The coefficients that were integrated out, so that a filter can notice their absence."""

    def __init__(
        self,
        values: Any = (),
        quality: Quality | None = None,
        others: dict[str, Later] | None = None,
        table: Later | None = None,
    ) -> None:
        super().__init__(values)
        self._quality, self._others, self._table = quality or Quality(), others or {}, table

    def __missing__(self, name: str) -> Any:
        return self._others[name]()

    def __or__(self, other: Any) -> Any:
        changed = Estimate(super().__or__(other))
        changed._columns, changed._lag_terms = dict(self._columns), self._lag_terms * (not other)
        changed._coefficients = self._coefficients
        return changed

    def copy(self) -> dict[str, Any]:
        """The values and the names of the columns, without the summary and the scores."""
        return self | {}

    @property
    def log_likelihood(self) -> float:
        """Its value at the estimate, without the prior. NaN unless the fit used Bayes' rule."""
        return self._quality.log_likelihood

    @property
    def log_likelihood_std(self) -> float:
        """The Monte Carlo standard error of `log_likelihood`, which is 0 unless particles gave it.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> fit = gb.MAP(gb.models.local_level)
            >>> fit.run(jax.random.key(0), [1.0, -2.0], noise=dist.HalfNormal()).log_likelihood_std
            0.0
        """
        return self._quality.log_likelihood_std

    @property
    def aic(self) -> float:
        """Akaike's criterion. Coefficients and flat starts count as parameters too.

        Coefficients that were integrated out are put at their estimates, so that the width of their
        prior does not count against a regressor.
        """
        return self._quality.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion, for the number of readings that are not missing."""
        return self._quality.criterion(math.log(max(self._quality.num_observations, 1)))

    def summary(self) -> pd.DataFrame:
        """A row for each entry of the parameters, of their functions and of the coefficients.

        Returns:
            The `estimate`, its `std_error`, and the `lower` and `upper` ends of a 95% interval that
            stays inside the support. An entry that is `on_boundary`, such as a scale that has gone
            to 0, has none of the last three.

        Raises:
            ValueError: If this is a copy that JAX made, and not the dict that `MAP.run` returned.

        Examples:
            >>> import jax, numpyro.distributions as dist, gbfilter as gb
            >>> from functools import partial
            >>> model = partial(gb.models.local_level, noise=dist.HalfNormal(5.0))
            >>> key, y = jax.random.key(0), [1.0, -2.0, 2.0, -1.0, 0.0]
            >>> estimate = gb.MAP(model, use_prior=False).run(key, y)
            >>> list(estimate.summary().columns)
            ['estimate', 'std_error', 'lower', 'upper', 'on_boundary']
        """
        if self._table is None:
            raise ValueError("Only the dict that `MAP.run` returned has a summary, not a JAX copy.")
        return self._table().copy()

    def _repr_html_(self) -> str | None:
        if self._table is None:
            return None
        scores = f"log likelihood {self.log_likelihood:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        return self.summary().to_html() + f"<p>{scores}</p>" * math.isfinite(self.log_likelihood)


COLUMNS = ("estimate", "std_error", "lower", "upper", "on_boundary")
HALF_WIDTH = float(ndtri(0.975))


def labels_of(arrays: dict[str, Any]) -> list[str]:
    """A label such as `ar[0]` for each entry of some arrays."""
    return [n + (str(list(i)) if i else "") for n, x in arrays.items() for i in np.ndindex(x.shape)]


jax.tree_util.register_pytree_with_keys(
    Estimate,
    lambda estimate: (
        [(jax.tree_util.DictKey(name), estimate[name]) for name in sorted(estimate)],
        tuple(sorted(estimate)),
    ),
    lambda names, values: Estimate(zip(names, values, strict=True)),
)
