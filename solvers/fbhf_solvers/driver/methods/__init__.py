"""One file for each method that the schedule lists. `method.py` holds the interface that they share."""
