"""Ways to run the conceptual algorithm with cheap steps: each is a split, its step sizes and an accelerator."""
