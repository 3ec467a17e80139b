"""Solvers that move equally weighted members by more than a linear update."""
