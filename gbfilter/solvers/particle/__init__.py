"""Solvers that hold weighted samples."""
