"""Solvers that hold a mean and a covariance."""
