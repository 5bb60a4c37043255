"""Compiles once, solves and writes back; also CVXPY's `method=` and `solver=` routes."""
