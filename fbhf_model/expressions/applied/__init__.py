"""What `fm.linear` is made of: matrices that are only applied."""
