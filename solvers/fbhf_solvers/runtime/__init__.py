"""Arrays, errors, compiled kernels, threads and memory."""
