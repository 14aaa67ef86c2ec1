"""A hazard ratio with change points of its own, over a free baseline."""
