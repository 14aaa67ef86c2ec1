"""A smooth hazard of any shape."""
