"""Complementary pivoting, for affine problems on polyhedra."""
