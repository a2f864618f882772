"""The simulator's side of a connection, for a Python model."""
