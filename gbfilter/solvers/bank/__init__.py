"""A bank of Gaussian filters, each with its own account of the past.

At each step `branching.py` lists what may happen: the program's regimes (`regimes.py`) and, on top
of those, any anomalies (`anomalies.py`). `weighing.py` scores each child from its forecast alone.
`base.py` updates the children that a reduction keeps: `gaussian_sum.py` merges them, and
`particles.py` and `rbpf.py` resample them. `smoother.py` is the one backward pass.
"""
