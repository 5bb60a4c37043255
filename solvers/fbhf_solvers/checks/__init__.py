"""The tests that decide a status, all on the problem as it was given."""
