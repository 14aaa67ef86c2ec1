"""The exact posterior of the bathtub and shape models, by a forward recursion over S-paths."""
