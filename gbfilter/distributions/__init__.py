"""NumPyro distributions that a filter can use without particles."""

from gbfilter.distributions.linear_sde import LinearSDE
from gbfilter.distributions.scale_mixtures import Slash, SubGaussianStable, VarianceGamma

__all__ = ["LinearSDE", "Slash", "SubGaussianStable", "VarianceGamma"]
