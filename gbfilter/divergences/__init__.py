"""How an observation is scored."""

from gbfilter.divergences.base import Divergence
from gbfilter.divergences.beta import Beta
from gbfilter.divergences.dsm import DSM
from gbfilter.divergences.kl import KL
from gbfilter.divergences.wolf import WoLF

NAMED: dict[str, Divergence] = {
    "kl": KL(),
    "dsm": DSM(),
    "robust": DSM(q=2.0, plateau=0.99),
    "wolf": WoLF(),
    "beta": Beta(),
}

__all__ = ["DSM", "KL", "NAMED", "Beta", "Divergence", "WoLF"]
