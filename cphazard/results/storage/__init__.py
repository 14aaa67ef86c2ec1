"""A fit as a file, and as ArviZ takes it."""
