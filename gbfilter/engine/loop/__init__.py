"""The one loop over time that every solver runs in, and the compiled functions that call it.

In: a `Job`. Out: moments, draws, covariances or a log likelihood, as JAX arrays.
"""
