"""Tools that look at a model or solve it many times."""

from . import old_pickles  # noqa: F401  (registers the first release's module names)
