"""From a NumPyro program to a state-space model.

All use of JAX's and NumPyro's internals is here.
"""
