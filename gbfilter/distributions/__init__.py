"""Heavy-tailed NumPyro distributions that a filter can assimilate without particles."""

from gbfilter.distributions.scale_mixtures import Slash, SubGaussianStable, VarianceGamma

__all__ = ["Slash", "SubGaussianStable", "VarianceGamma"]
