"""Divergences: the losses that replace the log likelihood, so that outliers count for less.

For a Gaussian update, a divergence takes the difference between an observation and its forecast (an
`Innovation`) and returns a weight and a shift (an `Adjustment`). For particles, it takes their
states and returns a loss for each. `base.py` is the interface. A new divergence is one file here
and its export in `gbfilter/__init__.py`.
"""

from gbfilter.divergences.base import Divergence
from gbfilter.divergences.beta import Beta
from gbfilter.divergences.dsm import DSM
from gbfilter.divergences.kl import KL
from gbfilter.divergences.wolf import WoLF
from gbfilter.errors import suggest

NAMED: dict[str, Divergence] = {
    "kl": KL(),
    "dsm": DSM(),
    "robust": DSM(q=2.0, plateau=0.99),
    "wolf": WoLF(),
    "beta": Beta(),
}


def resolve(choice: Divergence | str) -> Divergence:
    """Turn the `divergence` argument, a name or an object, into a divergence."""
    if isinstance(choice, Divergence):
        return choice
    if not isinstance(choice, str):
        raise TypeError(
            f"`divergence` must be a name or an object such as gb.DSM(); got {choice!r}."
        )
    if choice not in NAMED:
        raise ValueError(
            f"There is no divergence {choice!r}. {suggest(choice.lower(), [*NAMED, 'l2'])}"
        )
    return NAMED[choice]


__all__ = ["DSM", "KL", "Beta", "Divergence", "WoLF", "resolve"]
