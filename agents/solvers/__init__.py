"""Numerical solvers for one user's subproblem."""
