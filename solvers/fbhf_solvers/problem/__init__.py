"""The one form that the backend solves, with its scaling, options and results."""
