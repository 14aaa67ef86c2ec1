"""JAX functions run by NumPy, for work that is over sooner than XLA could compile it."""
