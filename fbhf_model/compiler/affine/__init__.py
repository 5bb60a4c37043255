"""From affine expressions to linear maps that follow the parameters."""
