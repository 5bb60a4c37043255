"""What the JAX and PyTorch layers are made of, besides the solution map that they share."""
