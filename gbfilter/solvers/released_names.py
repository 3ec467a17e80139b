"""Hooks and flags that earlier releases gave to solvers, which users' subclasses may still use."""

from typing import ClassVar

from gbfilter.options import Options


class ReleasedNames(Options):
    """The part of `Solver` that new code has no use for."""

    _renamed = (
        ("fitted", "precompute"),
        ("under", "configure"),
        ("turn", "start_backward"),
        ("doubts", "warnings"),
    )

    linearises_parameters: ClassVar[bool] = False
    """Override `parameters` instead."""
    uses_whole_path: ClassVar[bool] = False
    """Override `log_likelihood`, `fit_score` and `smooth` instead."""
    keeps_hypotheses: ClassVar[bool] = False
    """Whether a user's solver applies `Anomalies` by itself."""
    mostly_sums: ClassVar[bool] = False
    """Override `cpu_options` instead."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if isinstance(whole := vars(cls).get("uses_whole_path"), bool):
            from gbfilter.solvers.base import Solver
            from gbfilter.solvers.laplace.solver import Laplace

            for name in ("parameters", "log_likelihood", "fit_score", "smooth"):
                setattr(cls, name, getattr(Laplace if whole else Solver, name))
