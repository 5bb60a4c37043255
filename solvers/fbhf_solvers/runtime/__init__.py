"""Arrays, errors, compiled kernels and threads."""
