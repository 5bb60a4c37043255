"""A solve from its start to its status."""
