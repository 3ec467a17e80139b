"""What `MAP.run_many` returns."""

from typing import Any

import numpy as np
import pandas as pd

from gbfilter.diagnostics.results.by_series import BySeries
from gbfilter.engine.running.each_series import Outcome


class Estimates(BySeries, dict[str, Any]):
    """Each series' fitted values, to pass as `params=`.

    As a dict it holds arrays with a first axis over `labels`, with NaN for a series that failed.
    `loc[label]` is one series' own `Estimate`. `failures` and `warnings` give the reasons, by
    label.

    Examples:
        >>> import jax, pandas as pd, numpyro.distributions as dist, gbfilter as gb
        >>> table = pd.DataFrame({"unique_id": [*"aabb"], "ds": [1, 2, 1, 2], "y": [0.0, 2, 0, 6]})
        >>> fit = gb.MAP(gb.models.local_level, use_prior=False)
        >>> estimates = fit.run_many(jax.random.key(0), table, drift=0.0, noise=dist.HalfNormal())
        >>> estimates["noise"].round(1)
        array([1.4, 4.1])
    """

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        for name in next(iter(self._results.values()), ()):
            self[name] = self.__missing__(name)

    def __missing__(self, name: str) -> np.ndarray:
        return self._stacked(lambda one: one[name])

    def __or__(self, other: Any) -> Any:
        changed = Estimates(
            Outcome(self.labels, {k: x | other for k, x in self._results.items()}, {}, {})
        )
        changed.failures = self.failures
        return changed

    @property
    def log_likelihood(self) -> np.ndarray:
        """Each series' `Estimate.log_likelihood`."""
        return self._stacked(lambda one: one.log_likelihood)

    @property
    def aic(self) -> np.ndarray:
        """Each series' `Estimate.aic`."""
        return self._stacked(lambda one: one.aic)

    @property
    def bic(self) -> np.ndarray:
        """Each series' `Estimate.bic`."""
        return self._stacked(lambda one: one.bic)

    def summary(self) -> pd.DataFrame:
        """Each series' `Estimate.summary`, with rows indexed by series and parameter."""
        return self._joined(lambda one: one.summary().rename_axis("parameter"))

    def __repr__(self) -> str:
        counts = f"{len(self._results):,} series; {len(self.failures):,} more failed"
        return f"<Estimates of {[*self]} for {counts}>"
