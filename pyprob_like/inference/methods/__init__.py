"""The algorithms. Each is a function from a `Request` to an `Outcome`."""
