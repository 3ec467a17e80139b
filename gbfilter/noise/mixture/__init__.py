"""`LearnedMixture`: errors that lean to one side, and last for many steps.

`components.py` has the mixture and its estimation from counts, `propagation.py` the Gaussian that
stands in for it at one step, `rule.py` the online rule, and `hindsight.py` what `smooth` adds.
"""
