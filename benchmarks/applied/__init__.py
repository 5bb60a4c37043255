"""Equilibrium models of the kinds and sizes that applied modellers publish, and the methods they would use.

Each field has a module, whose functions take a size and a seed and return a `common.Model`. The data are
synthetic, but for Hosoe's two-good table. `plain_newton` and `field_rivals` hold the rivals, and
`applied_race.py` times them.
"""
