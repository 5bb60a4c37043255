"""A semismooth Newton method. It needs neither monotonicity nor rows that suit their variables."""
