"""JAX computations as flat graphs, and proofs about them.

In: a traced function. Out: a graph of which any part can be evaluated alone, and proofs that a
value is affine, is computed row by row, or has a sparse Jacobian. Nothing here knows of NumPyro.
"""
