"""Newton steps on the smoothed inclusion, whose points the conceptual algorithm takes as proposals."""
