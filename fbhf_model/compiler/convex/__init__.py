"""Lowers penalties and constraints to smooth terms, resolvents and rows."""
