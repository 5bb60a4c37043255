"""Each fact about a CVXPY expression, worked out in one place."""
