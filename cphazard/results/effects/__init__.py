"""The effect that an analysis is about: whose it is, its probabilities, and its size over time."""
