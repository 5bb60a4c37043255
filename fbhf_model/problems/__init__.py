"""The problem classes. Each is a way of writing an `Inclusion`."""
