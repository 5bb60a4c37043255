"""Tools that look at a model or solve it many times."""
