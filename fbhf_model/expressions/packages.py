"""Tells CVXPY's classes and ours from a user's, which may be subclasses of them."""

from typing import Any


def is_from_cvxpy(definition: Any) -> bool:
    """Whether CVXPY itself defines this class or method."""
    return _package_of(definition) == "cvxpy"


def is_ours(definition: Any) -> bool:
    """Whether this package defines this class or method."""
    return _package_of(definition) == "fbhf_model"


def _package_of(definition: Any) -> str:
    return definition.__module__.partition(".")[0]
