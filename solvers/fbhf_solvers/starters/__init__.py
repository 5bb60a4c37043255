"""Methods other than the conceptual algorithm. Their points face the same stopping test."""
