"""A primal-dual interior-point method, for any operator with a Jacobian and sets with conic forms."""
