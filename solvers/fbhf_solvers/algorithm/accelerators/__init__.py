"""Accelerators propose the next iterate; the plain forward step is what they fall back on."""
