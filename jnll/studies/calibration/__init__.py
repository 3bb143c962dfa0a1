"""Which inputs explain a measurement."""
