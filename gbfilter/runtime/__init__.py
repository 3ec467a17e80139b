"""How compiled code is run: its precision, loops, devices, threads, memory and progress bars.

In: a JAX function and its arguments. Out: its results as NumPy arrays. Nothing here knows of
models.
"""
