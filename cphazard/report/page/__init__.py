"""A fit as an HTML page."""
