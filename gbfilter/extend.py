"""The names for writing your own divergence, noise rule or solver. See docs/extending.md.

Subclass `Divergence`, `ConjugateDivergence`, `NoiseRule` or `Solver`, and pass an instance to
`gb.Filter`. The other names are the types that their methods take and return.
"""

from gbfilter.divergences.base import Candidates, ConjugateDivergence, Divergence, Loss
from gbfilter.noise.base import Context, Inference, NoiseRule, Sampled
from gbfilter.numerics.innovation import Adjustment, Innovation
from gbfilter.program.stage import Stage
from gbfilter.solvers.base import Info, Scoring, Solver
from gbfilter.solvers.beliefs import Gaussian, Moments, Particles

__all__ = [
    "Adjustment",
    "Candidates",
    "ConjugateDivergence",
    "Context",
    "Divergence",
    "Gaussian",
    "Inference",
    "Info",
    "Innovation",
    "Loss",
    "Moments",
    "NoiseRule",
    "Particles",
    "Sampled",
    "Scoring",
    "Solver",
    "Stage",
]
