"""The ways to choose A1, A2, B and the metric P for the conceptual algorithm."""
