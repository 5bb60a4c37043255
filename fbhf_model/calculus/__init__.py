"""Symbolic work on CVXPY's expressions: gradients, summands, curvature in some of the variables."""
