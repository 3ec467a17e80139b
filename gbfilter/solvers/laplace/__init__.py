"""The Laplace approximation, for a linear Gaussian state under any smooth observation.

`density.py` scores an observation as a function of its signal, and `pseudo_observations.py`
replaces it with a Gaussian one for the Kalman filter. `newton.py` finds the mode, and `solver.py`
does so a step at a time. `engine/loop/whole_path.py` does it for all steps at once.
"""
