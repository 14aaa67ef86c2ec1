"""The isotonic estimate, and the other estimators of the paper that studies it."""
