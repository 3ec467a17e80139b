"""Random programs, each compared with NumPyro's own log density.

`grammar.py` turns a seed into a program, from the productions in `operations.py`,
`distributions.py` and `handlers.py`. `numpyro_joint.py` and `log_joint.py` give its log joint as
NumPyro defines it and as gbfilter reads it, and `comparison.py` judges the two. For a tally of any
range of seeds, run `python -m tests.generated 0 300`.
"""
