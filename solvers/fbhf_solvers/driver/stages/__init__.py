"""A stage runs the conceptual algorithm with one split and one accelerator, for as long as it is told to."""
