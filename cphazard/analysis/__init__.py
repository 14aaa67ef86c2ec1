"""Private: fit, compare, and the Fit that joins the numbers to their report."""
