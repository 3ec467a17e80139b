"""Noise rules, which learn the observation noise while a solver filters.

A rule takes the difference between an observation and its forecast (an `Innovation`) and its own
memory. It returns the noise or the weight to use, its new memory and the log predictive density.
`base.py` is the interface.
"""
