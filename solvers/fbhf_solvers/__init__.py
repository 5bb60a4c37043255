"""The numerical backend of fbhf-model. Only `solve` and `Result` are public."""
