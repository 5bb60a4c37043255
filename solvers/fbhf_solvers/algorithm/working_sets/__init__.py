"""Solving for a few entries while the others rest at their kinks or bounds."""
