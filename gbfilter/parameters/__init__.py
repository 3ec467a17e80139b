"""Learn the static parameters, with the states integrated out by a filter.

In: a program or a `Filter`, and data. Out: an estimate, posterior draws, or a NumPyro model.
"""
