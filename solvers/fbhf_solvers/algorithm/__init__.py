"""The conceptual algorithm: its iteration, splits and accelerators."""
