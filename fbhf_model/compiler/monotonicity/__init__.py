"""Tests of linear maps and intervals, on which the monotonicity rules rest."""
