"""Our speed beside the fastest peer's, through the public calls. Name jobs to run only those."""

import platform
import sys

import first_answer
import jax
import linear
import nonlinear
import other_fields

JOBS = (
    *(linear.small, linear.large, linear.gaps, linear.smoother, linear.gradient, linear.robust),
    *(nonlinear.unscented, nonlinear.bootstrap, nonlinear.binomial, nonlinear.ensembles),
    *(linear.anomalies, linear.backtest, linear.many),
    *(first_answer.first_run, first_answer.first_fit, first_answer.later_fit),
    *(first_answer.cached_fit, first_answer.later_airline, first_answer.new_params),
    *(other_fields.gaussian_process, other_fields.particle_fit),
    *(first_answer.lengths, first_answer.memory),
)

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # for dynamax, and for our gradient
    print(f"Python {platform.python_version()}, JAX {jax.__version__}\n")
    print("| job | ours, ms | peer | its ms | speed ratio | compiling, s |")
    print("|---|---|---|---|---|---|")
    for job in JOBS:
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            job()
