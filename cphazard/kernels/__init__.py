"""Private: array algorithms that know no model."""
