"""Skeletons whose step goes on to use its own reading, and not the value that the site returns."""

import jax.numpy as jnp
from numpyro.contrib.control_flow import scan

from tests.generated.productions import STEPS


def _feeding_back(reading):
    def skeleton(program, y, start, drift):
        y = jnp.nan_to_num(y)  # NumPyro would feed back the NaN of a gap

        def step(x, row):
            y_t, t = row
            with program.handler("around_step", t):
                x = program.move(x + drift, t)
                corrected = x + 0.3 * (reading(y, y_t, t) - x)
                program.observe(x, y_t, t)
            return corrected, None

        scan(step, start, (y, jnp.arange(STEPS)))

    return skeleton


FEEDBACK_SKELETONS = {
    "row_fed_back": _feeding_back(lambda y, y_t, t: y_t),
    "indexed_row_fed_back": _feeding_back(lambda y, y_t, t: y[t]),
    "another_row_fed_back": _feeding_back(lambda y, y_t, t: y[t // 2]),
}
