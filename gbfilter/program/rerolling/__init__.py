"""Turn a Python loop, with sites such as `x_0`, `x_1` and so on, into the scan that it stands for.

In: a graph and a `Recording` with no loop. Out: the same with one, whose step is proved to compute
what every pass of the Python loop did. The names only suggest where the passes begin.
"""
